# Several services in one instance, with settings shared through an anchor.

log: {format: json}

x-checked: &checked             # top-level keys that start with x- are ignored
  connect_timeout: 500ms
  health_check: {type: http, path: /healthz, expect_status: 2xx}

listeners:
  api: {address: "127.0.0.1:8081", pool: api}
  api-ipv6: {address: "[::1]:8081", pool: api}
  search: {address: "127.0.0.1:8082", pool: search}

pools:
  api:
    <<: *checked
    backends: [127.0.0.1:9101, 127.0.0.1:9102]
  search:
    <<: *checked
    retries: 1
    backends: [127.0.0.1:9201, "[::1]:9202"]
