# A first configuration: one port before two backends.
# After an edit, run `guideway check` and then `guideway reload`.

listeners:
  web:
    address: 127.0.0.1:8080     # ":8080" is every address of both families
    pool: web

pools:
  web:
    # The default key, five_tuple, spreads connections evenly.
    # To keep each client on one backend, use:
    # hash_key: source_ip
    backends:
      - 127.0.0.1:9001
      - 127.0.0.1:9002
