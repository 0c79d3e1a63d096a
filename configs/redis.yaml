# Redis caches. Each client stays on one cache, and a cache that fails moves only its own clients.

listeners:
  redis:
    address: 127.0.0.1:6380
    pool: caches
    idle_timeout: 24h           # pooled connections sit idle for long

pools:
  caches:
    hash_key: source_ip
    when_all_down: reject
    health_check:
      # A Redis that is still loading accepts connections, but does not answer PONG.
      type: send_expect
      send: "PING\r\n"
      expect: +PONG
      interval: 1s
    backends:
      # A name keeps a backend's clients when its address changes.
      - {name: cache-a, address: 127.0.0.1:7001}
      - {name: cache-b, address: 127.0.0.1:7002}
      - {name: cache-c, address: 127.0.0.1:7003, weight: 2}
