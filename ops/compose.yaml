# The relay in a container. docs/operate/install.md has the steps.
services:
  relay:
    image: mydata-relay
    build: ..
    restart: unless-stopped
    # The registry judges callers by their address, which a published port can hide.
    network_mode: host
    volumes:
      - /etc/mydata-relay:/etc/mydata-relay
      - data:/var/lib/mydata-relay
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 524288
      core: 0
    # More than edge.drain_delay and edge.drain_timeout together.
    stop_grace_period: 90s

volumes:
  data:
