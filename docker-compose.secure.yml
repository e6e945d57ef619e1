# Adds TLS and node authentication to docker-compose.yml. Run `make keys` first.
# Each service is given the public keys and its own private key, and no other.
services:
  superlink:
    command: >-
      flower-superlink --host=0.0.0.0 --port=8000 --enable-supernode-auth
      --ssl-ca-certfile=keys/public/ca.pem
      --ssl-certfile=keys/superlink/certificate.pem --ssl-keyfile=keys/superlink/key
    volumes:
      - &public-keys
        type: bind
        source: ./keys/public
        target: /app/keys/public
        read_only: true
        bind: { create_host_path: false }
      - { <<: *public-keys, source: ./keys/superlink, target: /app/keys/superlink }
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          import ssl, urllib.request as u;
          tls = u.HTTPSHandler(context=ssl.create_default_context(cafile='keys/public/ca.pem'));
          u.build_opener(u.ProxyHandler({}), tls).open('https://127.0.0.1:8000/health')

  register:
    image: fedrobust-demo
    pull_policy: never
    user: ${FEDROBUST_USER:-1000:1000}
    env_file: [simulations/offline.env, simulations/no-proxy.env]
    depends_on:
      superlink: { condition: service_healthy }
    command: >-
      python -m simulations.launch.control register keys/public
      --superlink=superlink:8000 --root-certificates=keys/public/ca.pem
    volumes: [*public-keys]

  honest-1:
    depends_on: &registered
      register: { condition: service_completed_successfully }
    command: >-
      flower-supernode --superlink=superlink:8000 --port=9094
      --root-certificates=keys/public/ca.pem --auth-supernode-private-key=keys/honest-1/key
      --node-config=partition-id=0
    volumes:
      - *public-keys
      - { <<: *public-keys, source: ./keys/honest-1, target: /app/keys/honest-1 }

  honest-2:
    depends_on: *registered
    command: >-
      flower-supernode --superlink=superlink:8000 --port=9094
      --root-certificates=keys/public/ca.pem --auth-supernode-private-key=keys/honest-2/key
      --node-config=partition-id=1
    volumes:
      - *public-keys
      - { <<: *public-keys, source: ./keys/honest-2, target: /app/keys/honest-2 }

  shifted:
    depends_on: *registered
    command: >-
      flower-supernode --superlink=superlink:8000 --port=9094
      --root-certificates=keys/public/ca.pem --auth-supernode-private-key=keys/shifted/key
      --node-config=partition-id=2
    volumes:
      - *public-keys
      - { <<: *public-keys, source: ./keys/shifted, target: /app/keys/shifted }

  poisoned:
    depends_on: *registered
    command: >-
      flower-supernode --superlink=superlink:8000 --port=9094
      --root-certificates=keys/public/ca.pem --auth-supernode-private-key=keys/poisoned/key
      --node-config=partition-id=3
    volumes:
      - *public-keys
      - { <<: *public-keys, source: ./keys/poisoned, target: /app/keys/poisoned }

  byzantine:
    depends_on: *registered
    command: >-
      flower-supernode --superlink=superlink:8000 --port=9094
      --root-certificates=keys/public/ca.pem --auth-supernode-private-key=keys/byzantine/key
      --node-config=partition-id=4
    volumes:
      - *public-keys
      - { <<: *public-keys, source: ./keys/byzantine, target: /app/keys/byzantine }

  submit:
    environment:
      FEDROBUST_ROOT_CERTIFICATES: keys/public/ca.pem
    volumes: [*public-keys]
