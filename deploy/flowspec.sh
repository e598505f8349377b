#!/bin/sh
# An example for --on-event: has the GoBGP daemon on this host announce an attack's match as FlowSpec
# rules (RFC 8955 and 8956), and withdraw them at the end. It needs gobgp and jq.
#
# Each rule carries the event's id in a large community. So GoBGP's own table says what is to be withdrawn,
# whatever the match has become, and a repeated start or end changes nothing. With --event-updates the rules
# follow an attack that changes.
# This leaves alone scans, outbound events and replayed captures.
set -euf

# What routers do with the packets; "rate-limit 1000000" would let so many bytes a second pass.
action=discard
# A filter that takes more of the victim's usual traffic is not announced. One whose share is unknown is.
most_usual_share=0.05
# The first number of the communities: your AS, or one that nothing else of yours uses there.
as=64512

event=$(cat)
ask() { printf '%s' "$event" | jq -r "$@"; }

case $(ask .victim) in
*:*) family=ipv6-flowspec ;;
*) family=ipv4-flowspec ;;
esac
id=$(ask -e '.id | select(test("^[0-9a-f]{16}$"))')
owner=$as:$((0x${id%????????})):$((0x${id#????????}))

# Prints the match in gobgp's words, a rule a line.
rules() {
	ask '
		def numbers: map(if .from == .to then "==\(.from)" else ">=\(.from)&<=\(.to)" end) | join(" ");
		def letters($sign): select(length > 0) | $sign + (map(.[:1] | ascii_upcase) | join(""));
		.match[] | [
			"destination \(.destination)",
			(.source // empty | "source \(.)"),
			(.protocol // empty | "protocol \(numbers)"),
			(.destination_port // empty | "destination-port \(numbers)"),
			(.source_port // empty | "source-port \(numbers)"),
			(.tcp_flags // empty | "tcp-flags \([(.set | letters("=")), (.clear | letters("!"))] | join("&"))"),
			(.packet_length // empty | "packet-length \(numbers)"),
			(.fragment // empty | "fragment is-fragment first-fragment")
		] | join(" ")'
}

# Runs "gobgp add" or "gobgp del" for each line of its input. The other arguments follow the rule.
each() {
	verb=$1
	shift
	while read -r rule; do
		# shellcheck disable=SC2086 # a rule is several words
		[ -z "$rule" ] || gobgp global rib -a "$family" "$verb" match $rule "$@"
	done
}

# Withdraws the event's rules, but for those that have the community $1.
withdraw() {
	table=$(gobgp global rib -a "$family" -j)
	doomed=$(printf '%s' "$table" | jq -r --arg owner "$owner" --arg kept "$1" '
		def communities: [.attrs[] | select(.type == 32) | .value[] | "\(.ASN):\(.LocalData1):\(.LocalData2)"];
		to_entries[] | select(any(.value[] | communities; index($owner) and (index($kept) | not)))
		| .key | gsub("\\[(?<name>[a-z-]+): "; "\(.name) ") | gsub("\\]"; " ")')
	printf '%s\n' "$doomed" | each del
}

case $(ask .state) in
start | update)
	wanted=$(ask --argjson most "$most_usual_share" '
		.direction == "inbound" and .match and (.scanner or .replay | not) and (.usual_share.estimate // 0) <= $most')
	[ "$wanted" = true ] || exit 0
	announced=$(rules)
	# A second community tells these rules from those of an earlier call, which go once these are in force.
	version=$as:0:$(printf '%s' "$announced" | cksum | cut -d ' ' -f 1)
	# shellcheck disable=SC2086 # an action may be several words
	printf '%s\n' "$announced" | each add 'then' $action large-community "$owner,$version"
	withdraw "$version"
	;;
end) withdraw none ;;
esac
