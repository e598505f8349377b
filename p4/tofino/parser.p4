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

#define SKETCHTAP_EXTENSION(n, next) \
    state extension##n { pkt.extract(hdr.extension_rest[n]); left.decrement(8); transition next; }

// Goes on to a state only if the IP packet has that many more bytes.
#define SKETCHTAP_IF_LEFT(name, bytes, next) \
    state name { \
        left.decrement(bytes); \
        transition select(left.is_negative()) { false: next; true: accept; } \
    }

// Byte n of a word of the body, and all eight.
#define SKETCHTAP_BYTE(word, n, skipped) md.record.word##n = pkt.lookahead<bit<(8 * (skipped + n + 1))>>()[7:0];
#define SKETCHTAP_BYTES(word, skipped) \
    SKETCHTAP_BYTE(word, 0, skipped) SKETCHTAP_BYTE(word, 1, skipped) SKETCHTAP_BYTE(word, 2, skipped) \
    SKETCHTAP_BYTE(word, 3, skipped) SKETCHTAP_BYTE(word, 4, skipped) SKETCHTAP_BYTE(word, 5, skipped) \
    SKETCHTAP_BYTE(word, 6, skipped) SKETCHTAP_BYTE(word, 7, skipped)

// Reads a word in one state, or byte by byte if the IP packet ends within it.
#define SKETCHTAP_IF_BYTE(word, n, next) \
    SKETCHTAP_IF_LEFT(word##_try##n, 1, word##_byte##n) \
    state word##_byte##n { SKETCHTAP_BYTE(word, n, 0) transition next; }
#define SKETCHTAP_WORD(word) \
    state word { \
        left.decrement(8); \
        transition select(left.is_negative()) { false: word##_whole; true: word##_part; } \
    } \
    state word##_part { \
        left.increment(7); \
        transition select(left.is_negative()) { false: word##_byte0; true: accept; } \
    } \
    state word##_byte0 { SKETCHTAP_BYTE(word, 0, 0) transition word##_try1; } \
    SKETCHTAP_IF_BYTE(word, 1, word##_try2) SKETCHTAP_IF_BYTE(word, 2, word##_try3) \
    SKETCHTAP_IF_BYTE(word, 3, word##_try4) SKETCHTAP_IF_BYTE(word, 4, word##_try5) \
    SKETCHTAP_IF_BYTE(word, 5, word##_try6) SKETCHTAP_IF_BYTE(word, 6, accept)

#define SKETCHTAP_BY_TAG(next) 0x8100: next; 0x88A8: next; 0x9100: next;
#define SKETCHTAP_BY_ETHER_TYPE \
    0x0800: ipv4; 0x86DD: ipv6; 0x8847: label0; 0x8848: label0; 0x8864: pppoe; default: accept;

// Nothing says what lies below the last label. No MAC address in use starts with 0x45.
#define SKETCHTAP_LABEL(n, next) \
    state label##n { \
        pkt.extract(hdr.labels[n]); \
        transition select(hdr.labels[n].bottom, pkt.lookahead<bit<8>>()) { \
            (0, _): next; (1, 0x45): ipv4; (1, 0x60 &&& 0xF0): ipv6_source; default: accept; \
        } \
    }

// One may start as IPv6 does, so both addresses must come from ranges in use.
#define SKETCHTAP_IF_IN_USE(name, at, next) \
    state name { \
        transition select(pkt.lookahead<bit<(8 * (at + 1))>>()[7:0]) { \
            0x20 &&& 0xE0: next; 0xFC &&& 0xFC: next; default: accept; \
        } \
    }

#define SKETCHTAP_BY_PROTOCOL \
    6: tcp; 17: udp; 132: sctp; 1: icmp; 58: icmp; default: head;

// Apply it behind the intrinsic and port metadata.
parser SketchtapParser(packet_in pkt, out sketchtap_headers_t hdr, out sketchtap_metadata_t md, in PortId_t port) {
    // Bytes of the IP packet not yet read, which keeps padding out of the record and the parser
    // within the frame. It holds at most 127, which only the longest options behind an extension header exceed.
    ParserCounter() left;

    state start {
        md.record = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0};
        md.details = {0, 0, 0, 0, 0};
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
        transition select(hdr.ethernet.ether_type) { SKETCHTAP_BY_TAG(tag0) SKETCHTAP_BY_ETHER_TYPE }
    }

    state tag0 {
        md.details.tag = pkt.lookahead<bit<32>>();
        pkt.extract(hdr.tags[0]);
        transition select(hdr.tags[0].ether_type) { SKETCHTAP_BY_TAG(tag1) SKETCHTAP_BY_ETHER_TYPE }
    }

    state tag1 {
        pkt.extract(hdr.tags[1]);
        transition select(hdr.tags[1].ether_type) { SKETCHTAP_BY_TAG(tag2) SKETCHTAP_BY_ETHER_TYPE }
    }

    state tag2 {
        pkt.extract(hdr.tags[2]);
        transition select(hdr.tags[2].ether_type) { SKETCHTAP_BY_ETHER_TYPE }
    }

    SKETCHTAP_LABEL(0, label1)
    SKETCHTAP_LABEL(1, label2)
    SKETCHTAP_LABEL(2, label3)
    SKETCHTAP_LABEL(3, label4)
    SKETCHTAP_LABEL(4, label5)
    SKETCHTAP_LABEL(5, accept)
    SKETCHTAP_IF_IN_USE(ipv6_source, 8, ipv6_destination)
    SKETCHTAP_IF_IN_USE(ipv6_destination, 24, ipv6)

    state pppoe {
        pkt.extract(hdr.pppoe);
        transition select(hdr.pppoe.protocol) { 0x0021: ipv4; 0x0057: ipv6; default: accept; }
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
        md.details.ip_front = pkt.lookahead<bit<32>>();
        md.details.ip_middle = pkt.lookahead<bit<80>>()[31:0];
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
        md.details.ip_front = pkt.lookahead<bit<32>>();
        md.details.ip_middle = pkt.lookahead<bit<64>>()[31:0];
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

    // Behind one of more than 56 bytes the protocol is known, but the ports are not.
    state extension_header {
        pkt.extract(hdr.extension);
        transition select(hdr.extension.length) {
            0: extension_end; 1: extension5; 2: extension4; 3: extension3; 4: extension2; 5: extension1; 6: extension0;
            default: head;
        }
    }

    SKETCHTAP_EXTENSION(0, extension1)
    SKETCHTAP_EXTENSION(1, extension2)
    SKETCHTAP_EXTENSION(2, extension3)
    SKETCHTAP_EXTENSION(3, extension4)
    SKETCHTAP_EXTENSION(4, extension5)
    SKETCHTAP_EXTENSION(5, extension_end)

    state extension_end {
        transition select(hdr.extension.next) { 44: fragment; SKETCHTAP_BY_PROTOCOL }
    }

    SKETCHTAP_IF_LEFT(fragment, 8, fragment_header)

    state fragment_header {
        md.details.fragment = pkt.lookahead<bit<32>>();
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
        SKETCHTAP_BYTES(head, 4)
        md.details.tcp = pkt.lookahead<bit<128>>()[31:0];
        pkt.extract(hdr.tcp);
        md.record.ports = hdr.tcp.ports;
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

    SKETCHTAP_WORD(head)

    state head_whole {
        SKETCHTAP_BYTES(head, 0)
        pkt.extract(hdr.head);
        transition tail;
    }

    SKETCHTAP_WORD(tail)

    state tail_whole {
        SKETCHTAP_BYTES(tail, 0)
        transition accept;
    }
}

// Entries for the bytes that IP's own length leaves out. The first that matches counts, so deeper stacks come first.
#define SKETCHTAP_BY_VERSION(bytes, ...) \
    (true, false, __VA_ARGS__): add_headers(14 + bytes); \
    (false, true, __VA_ARGS__): add_headers(54 + bytes);
#define SKETCHTAP_BY_TAGS(bytes, ...) \
    SKETCHTAP_BY_VERSION(bytes + 12, _, _, true, __VA_ARGS__) \
    SKETCHTAP_BY_VERSION(bytes + 8, _, true, _, __VA_ARGS__) \
    SKETCHTAP_BY_VERSION(bytes + 4, true, _, _, __VA_ARGS__) \
    SKETCHTAP_BY_VERSION(bytes, _, _, _, __VA_ARGS__)

// Does for the record what the parser cannot: mask, choose and add.
control SketchtapRecord(in sketchtap_headers_t hdr, inout sketchtap_metadata_t md) {
    action add_headers(bit<16> bytes) { md.length = md.record.ip_length + bytes; }
    action unknown_length() { md.length = 0; }

    // Ingress is not told a frame's length.
    table frame_length {
        key = {
            hdr.ipv4.isValid(): ternary;
            hdr.ipv6.isValid(): ternary;
            hdr.tags[0].isValid(): ternary;
            hdr.tags[1].isValid(): ternary;
            hdr.tags[2].isValid(): ternary;
            hdr.labels[0].isValid(): ternary;
            hdr.labels[1].isValid(): ternary;
            hdr.labels[2].isValid(): ternary;
            hdr.labels[3].isValid(): ternary;
            hdr.labels[4].isValid(): ternary;
            hdr.labels[5].isValid(): ternary;
            hdr.pppoe.isValid(): ternary;
        }
        actions = { add_headers; unknown_length; }
        const entries = {
            SKETCHTAP_BY_TAGS(8, _, _, _, _, _, _, true)
            SKETCHTAP_BY_TAGS(24, _, _, _, _, _, true, _)
            SKETCHTAP_BY_TAGS(20, _, _, _, _, true, _, _)
            SKETCHTAP_BY_TAGS(16, _, _, _, true, _, _, _)
            SKETCHTAP_BY_TAGS(12, _, _, true, _, _, _, _)
            SKETCHTAP_BY_TAGS(8, _, true, _, _, _, _, _)
            SKETCHTAP_BY_TAGS(4, true, _, _, _, _, _, _)
            SKETCHTAP_BY_TAGS(0, _, _, _, _, _, _, _)
        }
        const default_action = unknown_length;
        size = 64;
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
