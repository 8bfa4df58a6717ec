"""The peers: each one worker that adds a fixed bearer, over kept-alive and verified TLS."""

from lab import PROXY_CORE, Lab, Process, free_port
from upstream import TOKEN, Nginx, nginx

NGINX = """
upstream clover {{ server 127.0.0.1:{upstream}; keepalive 64; keepalive_requests 100000000; }}
server {{
  listen 127.0.0.1:{port};
  proxy_http_version 1.1; proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on;
  proxy_ssl_name localhost; proxy_ssl_trusted_certificate {ca_file};
  proxy_buffer_size 64k; proxy_buffers 4 64k; proxy_max_temp_file_size 0;
  location / {{
    proxy_pass https://clover;
    proxy_set_header Connection ""; proxy_set_header Authorization "Bearer {token}";
  }}
  location ~ /list$ {{
    proxy_pass https://clover; gunzip on;
    proxy_set_header Connection ""; proxy_set_header Authorization "Bearer {token}";
    proxy_set_header Accept-Encoding gzip;
  }}
}}
"""

HAPROXY = """
global
  nbthread 1
  maxconn 1024
defaults
  mode http
  timeout connect 10s
  timeout client 1m
  timeout server 1m
listen proxy
  bind 127.0.0.1:{port}
  http-reuse always
  http-request set-header Authorization "Bearer {token}"
  server clover 127.0.0.1:{upstream} ssl verify required ca-file {ca_file}
"""

ENVOY = """
static_resources:
  secrets:
    - {{name: bearer, generic_secret: {{secret: {{inline_string: "Bearer {token}"}}}}}}
  listeners:
    - address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": {types}.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: proxy
                generate_request_id: false
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes: [{{match: {{prefix: /}}, route: {{cluster: clover}}}}]
                http_filters:
                  - name: injector
                    typed_config:
                      "@type": {types}.filters.http.credential_injector.v3.CredentialInjector
                      overwrite: true
                      credential:
                        name: generic
                        typed_config:
                          "@type": {types}.http.injected_credentials.generic.v3.Generic
                          credential: {{name: bearer}}
                  - name: router
                    typed_config:
                      "@type": {types}.filters.http.router.v3.Router
                      dynamic_stats: false
  clusters:
    - name: clover
      load_assignment:
        cluster_name: clover
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: {{socket_address: {{address: 127.0.0.1, port_value: {upstream}}}}}
      transport_socket:
        name: tls
        typed_config:
          "@type": {types}.transport_sockets.tls.v3.UpstreamTlsContext
          common_tls_context:
            tls_params: {{tls_maximum_protocol_version: TLSv1_3}}
            validation_context: {{trusted_ca: {{filename: {ca_file}}}}}
"""

NAMES = ["nginx", "HAProxy", "Envoy"]


def start(lab: Lab, name: str, upstream: Nginx) -> Process:
    port = free_port()
    values = {"port": port, "upstream": upstream.port, "token": TOKEN, "ca_file": upstream.ca_file}
    if name == "nginx":
        command = nginx(lab, port, NGINX.format(**values))
    elif name == "HAProxy":
        command = ["haproxy", "-db", "-f", lab.write("haproxy.cfg", HAPROXY.format(**values))]
    else:
        config = ENVOY.format(types="type.googleapis.com/envoy.extensions", **values)
        flags = "--concurrency 1 --disable-hot-restart --log-level warn"
        command = ["envoy", *flags.split(), "-c", lab.write("envoy.yaml", config)]
    return lab.start(command, port, PROXY_CORE)
