# A Flower deployment under attack. docs/deployment.md has the commands.
# `make federation` runs these same services without Docker. It relies on options being written
# as --port=N, and on folders being mounted where they lie in the checkout.
name: fedrobust

x-service: &service
  image: fedrobust-demo
  pull_policy: never # only ever the image built here
  user: ${FEDROBUST_USER:-1000:1000}
  init: true
  env_file: [simulations/offline.env, simulations/no-proxy.env]
  environment:
    OMP_NUM_THREADS: "1" # the services share one machine

# The checks pass over any proxy, which could not reach a container's own loopback.
x-health: &health
  interval: 5s
  retries: 60

x-node: &node
  <<: *service
  depends_on:
    superlink: { condition: service_healthy }
  healthcheck:
    <<: *health
    test:
      - CMD
      - python
      - -c
      - >-
        import urllib.request as u;
        u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:9094/health')

services:
  superlink:
    <<: *service
    build: .
    # The port is not published: whoever reaches it can submit a run, and so run any code.
    command: flower-superlink --insecure --host=0.0.0.0 --port=8000
    volumes: ["./reports:/app/reports"]
    healthcheck:
      <<: *health
      test:
        - CMD
        - python
        - -c
        - >-
          import urllib.request as u;
          u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/health')

  # A node's role follows from its partition and from the shares that `submit` sets.
  honest-1:
    <<: *node
    command: >-
      flower-supernode --insecure --superlink=superlink:8000 --port=9094
      --node-config=partition-id=0

  honest-2:
    <<: *node
    command: >-
      flower-supernode --insecure --superlink=superlink:8000 --port=9094
      --node-config=partition-id=1

  shifted:
    <<: *node
    command: >-
      flower-supernode --insecure --superlink=superlink:8000 --port=9094
      --node-config=partition-id=2

  poisoned:
    <<: *node
    command: >-
      flower-supernode --insecure --superlink=superlink:8000 --port=9094
      --node-config=partition-id=3

  byzantine:
    <<: *node
    command: >-
      flower-supernode --insecure --superlink=superlink:8000 --port=9094
      --node-config=partition-id=4

  submit:
    <<: *service
    depends_on:
      honest-1: { condition: service_healthy }
      honest-2: { condition: service_healthy }
      shifted: { condition: service_healthy }
      poisoned: { condition: service_healthy }
      byzantine: { condition: service_healthy }
    command: >-
      python -m simulations.launch.control submit simulations --superlink=superlink:8000
      --run-config='aggregator="${FEDROBUST_AGGREGATOR:-sos-a}" rounds=${FEDROBUST_ROUNDS:-10}'
      --run-config='clients=5 attackers=0.2 attack="scaling" shifted=0.25 momentum=0.5'
      --run-config='poisoned=0.25 poison="label-flip"'
      --run-config='unscaled=0.05 audit=${FEDROBUST_AUDIT:-true}'
      --run-config='names="honest-1 honest-2 shifted poisoned byzantine"'
      --run-config='report="reports/federation.html"'
