# A Ray head, two workers and the gRPC service. docs/cluster.md says which secrets to make first.
x-node: &node
  image: rvsim:0.1.0
  init: true
  shm_size: 2gb
  environment:
    RAY_AUTH_TOKEN_PATH: /run/secrets/ray_token
  secrets: [ray_token]

services:
  head:
    <<: *node
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: ray start --block --head --port=6379 --num-cpus=0 --include-dashboard=false
    healthcheck:
      test: [CMD, ray, health-check, --address=localhost:6379]
      interval: 15s
      start_period: 30s

  worker:
    <<: *node
    command: ray start --block --address=head:6379 --num-cpus=2
    deploy: { replicas: 2 }
    restart: unless-stopped
    depends_on:
      head: { condition: service_healthy }

  service:
    <<: *node
    # The driver has to be on a node of the cluster, so it starts one that takes no work.
    command:
      - sh
      - -c
      - >-
        ray start --address=head:6379 --num-cpus=0 &&
        exec rvsim serve ieee118 --address head:6379 --out runs/served --listen 0.0.0.0:50051
        --tls-cert /run/secrets/tls_cert --tls-key /run/secrets/tls_key
        --tokens /run/secrets/api_tokens
    secrets: [ray_token, tls_cert, tls_key, api_tokens]
    ports: ["127.0.0.1:50051:50051"]
    volumes: ["runs:/home/rvsim/runs"]
    restart: on-failure
    depends_on:
      worker: { condition: service_started }

volumes:
  runs: {}

secrets:
  ray_token: { file: secrets/ray_token }
  tls_cert: { file: secrets/tls.crt }
  tls_key: { file: secrets/tls.key }
  api_tokens: { file: secrets/api_tokens }
