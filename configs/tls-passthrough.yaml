# Several TLS services on one port, chosen by server name. Guideway holds no keys and decrypts nothing.

log: {access: true}

listeners:
  tls:
    address: 127.0.0.1:8443
    sni:
      api.example.com: api
      "*.example.com": sites    # one label or more; an exact name wins
    # With no `pool`, any other name is refused.
    per_client: {max_connections: 100, rate: 50, burst: 100}

pools:
  api:
    send_proxy: v2              # tells the backends who the client is; they must expect it
    backends: [127.0.0.1:9443, 127.0.0.1:9444]
  sites:
    hash_key: sni               # each site stays on one backend, where its cache is warm
    load_bound: 1.25            # unless that would overload the backend
    backends: [127.0.0.1:9445, 127.0.0.1:9446]
