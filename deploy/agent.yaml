# The keys are the flags of `sketchtap agent`. To check this file:
#   sketchtap agent --config /etc/sketchtap/agent.yaml --check
input: [packet:eth0]
collector: 127.0.0.1:4747
spool: /var/lib/sketchtap-agent/spool
metrics: 127.0.0.1:4781
# sflow: [192.0.2.10:6343]

# Count each host of these prefixes exactly, for bills and abuse tickets.
# account: [192.0.2.0/24, "2001:db8::/32"]

# Attacks: thresholds for each host of these prefixes, and what to run when one starts or ends.
# protect: [192.0.2.0/24, "2001:db8::/32"]
# max-pps: 20k
# ignore: [192.0.2.9]
# max-bps: 1G
# on-event: /etc/sketchtap/blackhole.sh
# Open events outlast a restart in the folder "events" of the spool, or in the one that "state" names.

# A file NAME in /etc/sketchtap/agent.secrets reaches the service as secret_NAME, as it was at the start.
# agent-token-file: /run/credentials/sketchtap-agent.service/secret_agent.token
# tls-ca: /etc/sketchtap/ca.pem
