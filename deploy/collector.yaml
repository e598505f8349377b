# The keys are the flags of `sketchtap collector`. To check this file:
#   sketchtap collector --config /etc/sketchtap/collector.yaml --check
data: /var/lib/sketchtap-collector
listen: 127.0.0.1:4747
http: 127.0.0.1:4780
retain-size: 20GB

# Names for addresses, in queries and on the page.
# names: /etc/sketchtap/names.csv
# asn-db: /var/lib/GeoIP/GeoLite2-ASN.mmdb
# country-db: /var/lib/GeoIP/GeoLite2-Country.mmdb

# Filters that get series in Prometheus, as NAME=FILTER.
# watch:
#   - web=dst net 192.0.2.0/24 and tcp port 443
#   - reflection=udp src port (19 or 123 or 1900 or 11211)

# Attacks: thresholds for each host of these prefixes, and what to run when one starts or ends.
# protect: [192.0.2.0/24, "2001:db8::/32"]
# max-pps: 20k
# ignore: [192.0.2.9]
# max-bps: 1G
# on-event: /etc/sketchtap/blackhole.sh

# Addresses beyond loopback need tokens.
# A file NAME in /etc/sketchtap/collector.secrets reaches the service as secret_NAME, as it was at the start.
# agent-token-file: /run/credentials/sketchtap-collector.service/secret_agent.token
# http-token-file: /run/credentials/sketchtap-collector.service/secret_http.token
# tls-cert: /etc/sketchtap/collector.pem
# tls-key: /run/credentials/sketchtap-collector.service/secret_collector.key
