# Tallygate on PostgreSQL, behind Caddy for TLS. Put DOMAIN and POSTGRES_PASSWORD in a file named
# .env beside this one. docs/deploying.md has the steps.
name: tallygate

services:
  proxy:
    image: caddy:2
    restart: unless-stopped
    environment:
      DOMAIN: ${DOMAIN:?set it to the host name that clients will use}
    ports:
      - "443:443"
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data

  gateway:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    depends_on:
      database:
        condition: service_healthy
    environment:
      TALLYGATE_DATABASE_URL: postgresql://tallygate@database/tallygate
      # Not in the URL, where some characters would have to be escaped.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a long random text}
      TALLYGATE_MIGRATE: "true"
      # The ranges that Docker takes its networks from. Port 8080 is open only to those.
      TALLYGATE_TRUSTED_PROXIES: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    ports:
      - "127.0.0.1:8081:8081"
    volumes:
      - gateway:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s

  database:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: tallygate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a long random text}
    shm_size: 256m
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # By TCP, since the image's set-up runs a server of its own on the socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tallygate]
      interval: 5s
      start_period: 60s

volumes:
  certificates:
  database:
  gateway:
