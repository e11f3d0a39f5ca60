# One gateway with a volume, in front of an application. See docs/containers.md.
name: tollgate

services:
  gateway:
    image: tollgate:latest
    pull_policy: never
    restart: unless-stopped
    ports:
      - "127.0.0.1:8080:8080"
    environment:
      # The admin endpoint has no login, so it gets no port.
      CADDY_ADMIN: unix//data/admin.sock
    volumes:
      - ./Caddyfile:/etc/tollgate/Caddyfile:ro
      - data:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      test: [CMD, tollgate, license, status, --ready]
      interval: 10s
    stop_grace_period: 30s

  # Put your application here. It publishes no port, so only the gateway reaches it.
  app:
    image: tollgate:latest
    pull_policy: never
    command: [respond, --listen, ":3000", "hello {http.request.header.X-License-Id}"]
    read_only: true

volumes:
  data:
