// From a frame to its record, and back to the same frame.
#ifndef SKETCHTAP_PARSER_P4
#define SKETCHTAP_PARSER_P4

#include "types.p4"

// What decides how an IP header is read, seen before it is extracted.
header ipv4_start_h {
    bit<8> version_ihl;
    bit<8> tos;
    bit<8> length_high;
    bit<8> length_low;
}

header ipv6_start_h {
    bit<8>  version_class;
    bit<24> class_label;
    bit<8>  length_high;
    bit<8>  length_low;
}

// A header with n words of options enters its chain of states n from the end.
#define SKETCHTAP_OPTION(stack, index, next) \
    state stack##_##index { pkt.extract(hdr.stack[index]); left.decrement(4); transition next; }
#define SKETCHTAP_OPTIONS(stack, next) \
    SKETCHTAP_OPTION(stack, 0, stack##_1) SKETCHTAP_OPTION(stack, 1, stack##_2) \
    SKETCHTAP_OPTION(stack, 2, stack##_3) SKETCHTAP_OPTION(stack, 3, stack##_4) \
    SKETCHTAP_OPTION(stack, 4, stack##_5) SKETCHTAP_OPTION(stack, 5, stack##_6) \
    SKETCHTAP_OPTION(stack, 6, stack##_7) SKETCHTAP_OPTION(stack, 7, stack##_8) \
    SKETCHTAP_OPTION(stack, 8, stack##_9) SKETCHTAP_OPTION(stack, 9, next)
#define SKETCHTAP_BY_WORDS(stack) \
    6: stack##_9; 7: stack##_8; 8: stack##_7; 9: stack##_6; 10: stack##_5; \
    11: stack##_4; 12: stack##_3; 13: stack##_2; 14: stack##_1; 15: stack##_0;

// Goes on to a state only if the IP packet has that many more bytes.
#define SKETCHTAP_IF_LEFT(name, bytes, next) \
    state name { \
        left.decrement(bytes); \
        transition select(left.is_negative()) { false: next; true: accept; } \
    }

#define SKETCHTAP_BY_ETHER_TYPE 0x0800: ipv4; 0x86DD: ipv6; default: accept;
#define SKETCHTAP_BY_PROTOCOL \
    6: tcp; 17: udp; 132: sctp; 1: icmp; 58: icmp; default: head;

// Apply it behind the intrinsic and port metadata.
parser SketchtapParser(packet_in pkt, out sketchtap_headers_t hdr, out sketchtap_metadata_t md, in PortId_t port) {
    // Bytes of the IP packet not yet read, which keeps padding out of the record and the parser
    // within the frame. It holds at most 127, more than is ever read behind the fixed header.
    ParserCounter() left;

    state start {
        md.record = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0};
        md.claims_ip = 0;
        md.is_ip = 0;
        md.step = 0;
        transition select(port) {
            SKETCHTAP_RECIRCULATION_PORT &&& DEVPORT_PORT_MASK: copy;
            default: ethernet;
        }
    }

    state copy {
        pkt.extract(hdr.copy);
        md.step = hdr.copy.step;
        transition accept;
    }

    state ethernet {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            0x8100: outer_vlan; 0x88A8: outer_vlan; 0x9100: outer_vlan;
            SKETCHTAP_BY_ETHER_TYPE
        }
    }

    state outer_vlan {
        pkt.extract(hdr.outer_vlan);
        transition select(hdr.outer_vlan.ether_type) {
            0x8100: inner_vlan; 0x88A8: inner_vlan; 0x9100: inner_vlan;
            SKETCHTAP_BY_ETHER_TYPE
        }
    }

    state inner_vlan {
        pkt.extract(hdr.inner_vlan);
        transition select(hdr.inner_vlan.ether_type) { SKETCHTAP_BY_ETHER_TYPE }
    }

    state ipv4 {
        md.claims_ip = 1;
        ipv4_start_h ahead = pkt.lookahead<ipv4_start_h>();
        transition select(ahead.version_ihl, ahead.length_high, ahead.length_low) {
            (0x40 &&& 0xFC, _, _): accept;
            (0x44, _, _): accept;
            (0x40 &&& 0xF0, 0, 0 &&& 0x80): ipv4_short;
            (0x40 &&& 0xF0, _, _): ipv4_long;
            default: accept;
        }
    }

    state ipv4_short {
        left.set(pkt.lookahead<ipv4_start_h>().length_low);
        transition ipv4_short_header;
    }

    state ipv4_short_header {
        left.decrement(20);
        transition ipv4_header;
    }

    state ipv4_long {
        left.set(8w127);
        transition ipv4_header;
    }

    state ipv4_header {
        pkt.extract(hdr.ipv4);
        md.record.src2 = 0xFFFF;
        md.record.src3 = hdr.ipv4.src;
        md.record.dst2 = 0xFFFF;
        md.record.dst3 = hdr.ipv4.dst;
        md.record.ip_length = hdr.ipv4.length;
        md.record.datagram1 = hdr.ipv4.id;
        md.record.datagram2 = hdr.ipv4.flags_offset;
        transition select(hdr.ipv4.version_ihl[3:0]) {
            SKETCHTAP_BY_WORDS(ipv4_options)
            default: ipv4_end;
        }
    }

    SKETCHTAP_OPTIONS(ipv4_options, ipv4_end)

    state ipv4_end {
        transition select(left.is_negative()) { false: ipv4_payload; true: accept; }
    }

    state ipv4_payload {
        md.is_ip = 1;
        transition select(hdr.ipv4.flags_offset[12:0], hdr.ipv4.protocol) {
            (0, 6): tcp; (0, 17): udp; (0, 132): sctp; (0, 1): icmp; (0, 58): icmp;
            default: head;
        }
    }

    state ipv6 {
        md.claims_ip = 1;
        ipv6_start_h ahead = pkt.lookahead<ipv6_start_h>();
        transition select(ahead.version_class, ahead.length_high, ahead.length_low) {
            (0x60 &&& 0xF0, 0, 0 &&& 0x80): ipv6_short;
            (0x60 &&& 0xF0, _, _): ipv6_long;
            default: accept;
        }
    }

    state ipv6_short {
        left.set(pkt.lookahead<ipv6_start_h>().length_low);
        transition ipv6_header;
    }

    state ipv6_long {
        left.set(8w127);
        transition ipv6_header;
    }

    state ipv6_header {
        pkt.extract(hdr.ipv6);
        md.is_ip = 1;
        md.record.src0 = hdr.ipv6.src0;
        md.record.src1 = hdr.ipv6.src1;
        md.record.src2 = hdr.ipv6.src2;
        md.record.src3 = hdr.ipv6.src3;
        md.record.dst0 = hdr.ipv6.dst0;
        md.record.dst1 = hdr.ipv6.dst1;
        md.record.dst2 = hdr.ipv6.dst2;
        md.record.dst3 = hdr.ipv6.dst3;
        md.record.ip_length = hdr.ipv6.length;
        transition select(hdr.ipv6.next) {
            0: extension; 43: extension; 60: extension; 44: fragment;
            SKETCHTAP_BY_PROTOCOL
        }
    }

    SKETCHTAP_IF_LEFT(extension, 8, extension_header)

    // Behind a header of more than eight bytes the protocol is known, but the ports are not.
    state extension_header {
        pkt.extract(hdr.extension);
        transition select(hdr.extension.length, hdr.extension.next) {
            (0, 44): fragment; (0, 6): tcp; (0, 17): udp; (0, 132): sctp; (0, 1): icmp; (0, 58): icmp;
            default: head;
        }
    }

    SKETCHTAP_IF_LEFT(fragment, 8, fragment_header)

    state fragment_header {
        pkt.extract(hdr.fragment);
        md.record.datagram1 = hdr.fragment.offset_flags;
        md.record.datagram2 = hdr.fragment.id_high;
        md.record.datagram3 = hdr.fragment.id_low;
        transition select(hdr.fragment.offset_flags[15:3], hdr.fragment.next) {
            (0, 6): tcp; (0, 17): udp; (0, 132): sctp; (0, 1): icmp; (0, 58): icmp;
            default: head;
        }
    }

    SKETCHTAP_IF_LEFT(tcp, 20, tcp_header)

    state tcp_header {
        pkt.extract(hdr.tcp);
        md.record.ports = hdr.tcp.ports;
        md.record.body0 = hdr.tcp.sequence;
        md.record.body1 = hdr.tcp.acknowledgement;
        transition select(hdr.tcp.words) {
            SKETCHTAP_BY_WORDS(tcp_options)
            default: tail;
        }
    }

    SKETCHTAP_OPTIONS(tcp_options, tail)
    SKETCHTAP_IF_LEFT(udp, 8, udp_header)

    state udp_header {
        pkt.extract(hdr.udp);
        md.record.ports = hdr.udp.ports;
        transition head;
    }

    SKETCHTAP_IF_LEFT(sctp, 12, sctp_header)

    state sctp_header {
        pkt.extract(hdr.sctp);
        md.record.ports = hdr.sctp.ports;
        transition head;
    }

    SKETCHTAP_IF_LEFT(icmp, 4, icmp_header)

    state icmp_header {
        pkt.extract(hdr.icmp);
        transition head;
    }

    SKETCHTAP_IF_LEFT(head, 8, head_bytes)

    state head_bytes {
        pkt.extract(hdr.head);
        md.record.body0 = hdr.head.first;
        md.record.body1 = hdr.head.second;
        transition tail;
    }

    SKETCHTAP_IF_LEFT(tail, 8, tail_bytes)

    state tail_bytes {
        pkt.extract(hdr.tail);
        md.record.body2 = hdr.tail.first;
        md.record.body3 = hdr.tail.second;
        transition accept;
    }
}

// Does for the record what the parser cannot: mask, choose and add.
control SketchtapRecord(in sketchtap_headers_t hdr, inout sketchtap_metadata_t md) {
    action add_headers(bit<16> bytes) { md.length = md.record.ip_length + bytes; }
    action unknown_length() { md.length = 0; }

    // Ingress is not told a frame's length.
    table frame_length {
        key = {
            hdr.ipv4.isValid(): exact;
            hdr.ipv6.isValid(): exact;
            hdr.outer_vlan.isValid(): exact;
            hdr.inner_vlan.isValid(): exact;
        }
        actions = { add_headers; unknown_length; }
        const entries = {
            (true, false, false, false): add_headers(14);
            (true, false, true, false): add_headers(18);
            (true, false, true, true): add_headers(22);
            (false, true, false, false): add_headers(54);
            (false, true, true, false): add_headers(58);
            (false, true, true, true): add_headers(62);
        }
        const default_action = unknown_length;
        size = 8;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            md.record.protocol = hdr.ipv4.protocol;
            md.record.datagram2 = md.record.datagram2 & 0x1FFF;
        } else if (hdr.fragment.isValid()) {
            md.record.protocol = hdr.fragment.next;
            md.record.datagram1 = md.record.datagram1 & 0xFFF8;
        } else if (hdr.extension.isValid()) {
            md.record.protocol = hdr.extension.next;
        } else if (hdr.ipv6.isValid()) {
            md.record.protocol = hdr.ipv6.next;
        }
        md.wide_protocol = (bit<32>)md.record.protocol;
        if (frame_length.apply().hit) {
            md.length = max(md.length, 16w60); // Ethernet pads to this
        }
    }
}

#endif
