# Backends from DNS, as Consul or a Kubernetes headless service gives them. To try it:
#
#   dnsmasq -d -C /dev/null -R -h -z -a 127.0.0.1 -p 8600 --local=/internal/ \
#     --host-record=web.internal,127.0.0.1 --srv-host=_db._tcp.internal,web.internal,9002

dns:
  servers: [127.0.0.1:8600]     # leave this out to use /etc/resolv.conf

listeners:
  web: {address: "127.0.0.1:8080", pool: web}
  db: {address: "127.0.0.1:5433", pool: db}

pools:
  web:
    slow_start: 30s
    backends:
      - web.internal:9001       # every A and AAAA record is a backend
  db:
    backends:
      - {srv: _db._tcp.internal}    # each record gives a port, a weight and a priority
