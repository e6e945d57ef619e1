# One image for the SuperLink, the SuperNodes and the service that submits the run.
FROM python:3.11-slim

WORKDIR /app
COPY pyproject.toml README.md LICENSE ./
COPY fedrobust fedrobust
# Flower's flags change between releases; docker-compose.yml has those of this one.
RUN pip install --no-cache-dir ".[sim]" "flwr==1.42.*" && rm -r fedrobust
COPY simulations simulations
# COPY keeps the checkout's permissions, which may shut out every user but root.
RUN chmod -R a+rX .

# Compose may run the image as the host's user, for whom only /tmp is writable.
ENV HOME=/tmp PYTHONUNBUFFERED=1
USER 1000:1000
