# The daemon, a simulated fleet and signal, and monitoring. See docs/how-to/deploy.md.
name: regfleet

x-service: &service
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-client: &client
  <<: *service
  build: &build
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  depends_on: [mosquitto]

x-login: &login
  REGFLEET_BROKER: mqtts://mosquitto:8883
  REGFLEET_MQTT_CA_FILE: /login/ca.crt
  REGFLEET_MQTT_PASSWORD_FILE: /login/password

services:
  # Runs once. Each login goes into a volume that only its own service mounts.
  secrets:
    build: *build
    user: root
    network_mode: none
    entrypoint: [sh, -ec]
    command:
      - |
        sh /scripts/make-secrets.sh /secrets
        chown -R 1883:1883 /secrets/broker
        chown -R 10001:10001 /secrets/daemon /secrets/market /secrets/operator /secrets/sim-1
    healthcheck:
      disable: true
    volumes:
      - ./compose:/scripts:ro
      - broker-config:/secrets/broker
      - daemon-login:/secrets/daemon
      - market-login:/secrets/market
      - operator-login:/secrets/operator
      - fleet-login:/secrets/sim-1

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    entrypoint: [sh, -ec]
    command:
      - |
        cd /mosquitto/config
        umask 077
        cat /shipped/acl > acl
        sh /shipped/add-gateway.sh acl sim-1
        cp logins passwords
        mosquitto_passwd -U passwords
        exec mosquitto -c /shipped/mosquitto.conf
    depends_on:
      secrets:
        condition: service_completed_successfully
    volumes:
      - ./mosquitto:/shipped:ro
      - broker-config:/mosquitto/config
      - broker-data:/mosquitto/data

  daemon:
    <<: *client
    command: [run, --practice]
    environment:
      <<: *login
      REGFLEET_MQTT_USERNAME: daemon
      REGFLEET_PRIOR_VEHICLES: "200"
      REGFLEET_HTTP_HOSTS: '["daemon"]'  # the name by which Prometheus asks
    ports: ["127.0.0.1:9410:9410"]
    volumes:
      - daemon-login:/login:ro
      - daemon-state:/var/lib/regfleet

  fleet:
    <<: *client
    command: [gateway, sim, --devices, "200"]
    environment:
      <<: *login
      REGFLEET_MQTT_USERNAME: sim-1
    healthcheck:
      disable: true
    volumes:
      - fleet-login:/login:ro

  signal:
    <<: *client
    entrypoint: [sh, -ec]
    command:
      - |
        cd /tmp
        python /scripts/make_signal.py > signal.csv
        exec regfleet replay signal.csv --loop
    environment:
      <<: *login
      REGFLEET_MQTT_USERNAME: market
    healthcheck:
      disable: true
    volumes:
      - ./compose:/scripts:ro
      - market-login:/login:ro

  # Not started with the rest: docker compose -f deploy/compose.yaml run --rm operator pause
  operator:
    <<: *client
    profiles: [operator]
    restart: "no"
    environment:
      <<: *login
      REGFLEET_MQTT_USERNAME: operator
    healthcheck:
      disable: true
    volumes:
      - operator-login:/login:ro

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.4
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.6.0
    # Read-only for whoever reaches the port. With no administrator there is no password to guard.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/regfleet.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  broker-config:
  broker-data:
  daemon-login:
  daemon-state:
  fleet-login:
  market-login:
  operator-login:
  prometheus-data:
