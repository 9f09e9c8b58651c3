# Kafka, a schema registry and PostgreSQL for development, on loopback only.
#
#   docker compose -f docker-compose.kafka.yml up --wait
#   export KAFKA_BOOTSTRAP_SERVERS=127.0.0.1:9092
#   export SCHEMA_REGISTRY_URL=http://127.0.0.1:8081
#   export DATABASE_URL=postgresql://paystream:paystream@127.0.0.1:5432/paystream
#   paystream dev
#
# The `roles` profile adds Paystream itself, with the providers and secrets in `.env`:
#
#   docker compose -f docker-compose.kafka.yml --profile roles up --build --detach
name: paystream

x-paystream: &paystream
  profiles: [roles]
  build: .
  env_file: [{ path: .env, required: false }]
  # These win over `.env`, whose addresses and paths are the host's.
  environment:
    KAFKA_BOOTSTRAP_SERVERS: kafka:29092
    SCHEMA_REGISTRY_URL: http://schema-registry:8081
    DATABASE_URL: postgresql://paystream:paystream@postgres:5432/paystream
    PAYSTREAM_STATE_DIR: /var/lib/paystream/state
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-role: &role
  <<: *paystream
  depends_on:
    migrate: { condition: service_completed_successfully }
  restart: unless-stopped
  # A call that is cut short becomes an unknown outcome, and a call can take 30 s.
  stop_grace_period: 45s

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LISTENERS: INTERNAL://:29092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:29092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "kafka:29092", "--list"]
      interval: 10s
      timeout: 15s
      retries: 12

  schema-registry:
    image: confluentinc/cp-schema-registry:7.9.0
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      kafka: { condition: service_healthy }
    environment:
      SCHEMA_REGISTRY_HOST_NAME: schema-registry
      SCHEMA_REGISTRY_LISTENERS: http://0.0.0.0:8081
      SCHEMA_REGISTRY_KAFKASTORE_BOOTSTRAP_SERVERS: PLAINTEXT://kafka:29092
      SCHEMA_REGISTRY_KAFKASTORE_TOPIC_REPLICATION_FACTOR: "1"
    healthcheck:
      test: ["CMD", "curl", "--fail", "--silent", "http://localhost:8081/subjects"]
      interval: 10s
      timeout: 5s
      retries: 12

  postgres:
    image: postgres:16
    ports: ["127.0.0.1:5432:5432"]
    environment:
      POSTGRES_USER: paystream
      POSTGRES_PASSWORD: paystream
      POSTGRES_DB: paystream
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "paystream"]
      interval: 5s
      timeout: 5s
      retries: 12

  migrate:
    <<: *paystream
    command: [migrate]
    depends_on:
      kafka: { condition: service_healthy }
      schema-registry: { condition: service_healthy }
      postgres: { condition: service_healthy }
    healthcheck: { disable: true }

  ingress:
    <<: *role
    command: [run, ingress, --host, 0.0.0.0]
    ports: ["127.0.0.1:8000:8000"]

  api:
    <<: *role
    command: [run, api, --host, 0.0.0.0]
    ports: ["127.0.0.1:8001:8000"]

  streams:
    <<: *role
    command: [run, streams, --host, 0.0.0.0]
    ports: ["127.0.0.1:8002:8000"]
    volumes: ["stream-state:/var/lib/paystream"]

  sinks:
    <<: *role
    command: [run, sinks, --host, 0.0.0.0]
    ports: ["127.0.0.1:8003:8000"]

volumes:
  kafka:
  postgres:
  stream-state:
