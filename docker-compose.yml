# cp .env.example .env, fill in the two secrets, then: docker compose up --build
name: lisco

x-settings: &settings
  LISCO_DATABASE_URL: postgresql://lisco:${POSTGRES_PASSWORD:?copy .env.example to .env and fill it in}@postgres:5432/lisco
  LISCO_BROKER_URL: redis://redis:6379/0

x-worker-settings: &worker-settings
  <<: *settings
  # Workers need no keys, so these hide the ones in .env.
  LISCO_API_KEY: ""
  LISCO_SOLVE_KEY: ""

x-lisco: &lisco
  env_file: .env
  init: true
  restart: unless-stopped
  stop_grace_period: 40s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}

x-worker: &worker
  <<: *lisco
  command: [lisco, worker]
  healthcheck:
    test: [CMD, python, -m, worker.health]
    interval: 15s
    timeout: 10s
    start_period: 60s

services:
  api:
    <<: *lisco
    build:
      context: .
      dockerfile: docker/Dockerfile
      target: api
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    command: [lisco, serve, --host, 0.0.0.0, --port, "8000", --workers, "${API_PROCESSES:-2}"]
    environment:
      <<: *settings
      LISCO_API_KEY: ${LISCO_API_KEY:?copy .env.example to .env and fill it in}
      LISCO_SOLVE_KEY: ${LISCO_SOLVE_KEY:-}
    ports:
      - ${API_ADDRESS:-127.0.0.1}:${API_PORT:-8000}:8000
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/health/ready")
      interval: 10s
      timeout: 5s
      start_period: 180s

  worker:
    <<: *worker
    build:
      context: .
      dockerfile: docker/Dockerfile
      target: worker
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
        TORCH_INDEX_URL: ${TORCH_CPU_INDEX_URL-https://download.pytorch.org/whl/cpu}
    environment:
      <<: *worker-settings
      LISCO_WORKER_DEVICE: cpu

  gpu-worker:
    <<: *worker
    profiles: [gpu]
    build:
      context: .
      dockerfile: docker/Dockerfile
      target: worker
      args:
        BASE_IMAGE: ${GPU_BASE_IMAGE:-python:3.11-slim}
        TORCH_INDEX_URL: ${TORCH_GPU_INDEX_URL:-}
    environment:
      <<: *worker-settings
      LISCO_WORKER_DEVICE: cuda
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}

  # Redis only wakes workers, so it keeps nothing on disk.
  redis:
    image: redis:7-alpine
    user: redis
    command: [redis-server, --save, "", --appendonly, "no"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s
      timeout: 3s

  postgres:
    image: postgres:16
    user: postgres
    environment:
      POSTGRES_USER: lisco
      POSTGRES_DB: lisco
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?copy .env.example to .env and fill it in}
    volumes:
      - database:/var/lib/postgresql/data
    restart: unless-stopped
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, lisco]
      interval: 5s
      timeout: 3s
      start_period: 30s

volumes:
  database:
