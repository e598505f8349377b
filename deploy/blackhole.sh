#!/bin/sh
# An example for --on-event: has the GoBGP daemon on this host announce a blackhole route (RFC 7999)
# for an attack's victim, and withdraw it at the end. It needs gobgp and jq.
#
# A blackhole finishes what the attack began for that one host, to save the others. So this leaves
# alone whole prefixes, scans, outbound events and replayed captures.
set -eu

# The next hops that your routers discard.
discard4=192.0.2.1
discard6=100::1

event=$(cat)
field() { printf '%s' "$event" | jq -r ".$1 // empty"; }
victim=$(field victim)
[ "$(field direction)" = inbound ] && [ -z "$(field scanner)$(field replay)" ] || exit 0

case $victim in
*/*) exit 0 ;;
*:*) family=ipv6 route=$victim/128 discard=$discard6 ;;
*) family=ipv4 route=$victim/32 discard=$discard4 ;;
esac

case $(field state) in
start) gobgp global rib -a "$family" add "$route" nexthop "$discard" community blackhole,no-export ;;
end) gobgp global rib -a "$family" del "$route" ;;
esac
