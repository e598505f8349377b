// Makes the record of a frame, as package packet does: Ethernet, VLAN tags, MPLS, PPPoE and SNAP,
// IPv4 with options, and IPv6 with extension headers.

#include "pseudowire.p4"

header sketchtap_label_h { bit<96> addresses; bit<16> type; bit<16> port; bit<32> length; bit<32> sequence; }
header sketchtap_ethernet_h { bit<48> dst; bit<48> src; bit<16> type; }
header sketchtap_shim_h { varbit<112> bytes; }
header sketchtap_ipv4_h {
    bit<4> version; bit<4> words; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> proto; bit<16> checksum; bit<32> src; bit<32> dst;
}
header sketchtap_ipv6_h { bit<4> version; bit<28> class_and_label; bit<16> length; bit<8> proto; bit<8> hops; bit<128> src; bit<128> dst; }
header sketchtap_extension_h { bit<8> proto; bit<8> extra; bit<16> offset; bit<32> id; varbit<16320> rest; }
header sketchtap_options_h { varbit<320> bytes; }
header sketchtap_16_h { bit<128> bytes; }
header sketchtap_8_h { bit<64> bytes; }
header sketchtap_4_h { bit<32> bytes; }
header sketchtap_2_h { bit<16> bytes; }
header sketchtap_1_h { bit<8> bytes; }

// Any number of bytes below 32. A varbit would hold them, but cannot be computed with.
struct sketchtap_bytes_t {
    sketchtap_16_h sixteen;
    sketchtap_8_h eight;
    sketchtap_4_h four;
    sketchtap_2_h two;
    sketchtap_1_h one;
}

// Emit this whole.
struct sketchtap_headers_t {
    sketchtap_label_h label; // only in front of a sample
    sketchtap_ethernet_h ethernet;
    sketchtap_shim_h[16] shims; // whatever lies between the two
    sketchtap_ipv4_h ipv4;
    sketchtap_options_h ipv4_options;
    sketchtap_ipv6_h ipv6;
    sketchtap_extension_h[16] extensions;
    sketchtap_bytes_t front;
    sketchtap_options_h tcp_options;
    sketchtap_bytes_t back;
}

// Reads up to 20 bytes into the top of value.
parser SketchtapBytes(packet_in frame, out sketchtap_bytes_t headers, in bit<8> count, out bit<160> value) {
    state start { value = 0; transition select(count[4:4]) { 1: take16; 0: try8; } }
    state take16 { frame.extract(headers.sixteen); value = (bit<160>)headers.sixteen.bytes; transition try8; }
    state try8 { transition select(count[3:3]) { 1: take8; 0: try4; } }
    state take8 { frame.extract(headers.eight); value = value << 64 | (bit<160>)headers.eight.bytes; transition try4; }
    state try4 { transition select(count[2:2]) { 1: take4; 0: try2; } }
    state take4 { frame.extract(headers.four); value = value << 32 | (bit<160>)headers.four.bytes; transition try2; }
    state try2 { transition select(count[1:1]) { 1: take2; 0: try1; } }
    state take2 { frame.extract(headers.two); value = value << 16 | (bit<160>)headers.two.bytes; transition try1; }
    state try1 { transition select(count[0:0]) { 1: take1; 0: align; } }
    state take1 { frame.extract(headers.one); value = value << 8 | (bit<160>)headers.one.bytes; transition align; }
    state align { value = value << (20 - count) * 8; transition accept; }
}

#define SKETCHTAP_MIN(a, b) ((a) < (b) ? (a) : (b))

// A state that is entered only if the frame has that many more bytes.
#define SKETCHTAP_IF_LEFT(name, bytes) \
    state name { transition select((bit<1>)(left >= bytes)) { 1: name##_whole; 0: accept; } } \
    state name##_whole

// A frame that ends inside a header stops the parser, which leaves the kind at malformed.
parser SketchtapParser(packet_in frame, out sketchtap_headers_t headers, in bit<32> length, out sketchtap_record_t record) {
    bit<32> left; // bytes behind what has been read; within IP, without the link's padding
    bit<32> take;
    bit<16> type;
    bit<1> later_fragment;
    bit<160> front;
    bit<160> back;

    state start {
        record = { SKETCHTAP_MALFORMED, length, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 };
        frame.extract(headers.ethernet);
        left = length - 14;
        type = headers.ethernet.type;
        transition select(type) { 0x8100: outer_tag; 0x88A8: outer_tag; 0x9100: outer_tag; default: network; }
    }
    SKETCHTAP_IF_LEFT(outer_tag, 4) { record.tag = frame.lookahead<bit<32>>(); transition tag; }
    state network {
        transition select(type) {
            0x0800: ipv4; 0x86DD: ipv6; 0x8100: tag; 0x88A8: tag; 0x9100: tag;
            0x8847: label; 0x8848: label; 0x8864: pppoe; SKETCHTAP_BRIDGED: bridged; default: other_type;
        }
    }
    state not_ip { record.kind = SKETCHTAP_NOT_IP; transition accept; }
    state skip {
        frame.extract(headers.shims.next, take * 8);
        left = left - take;
        transition network;
    }

    SKETCHTAP_IF_LEFT(tag, 4) { take = 4; type = frame.lookahead<bit<32>>()[15:0]; transition skip; }
    SKETCHTAP_IF_LEFT(bridged, 14) { take = 14; type = frame.lookahead<bit<112>>()[15:0]; transition skip; }

    state other_type { transition select((bit<1>)(type <= 1500 && left >= 8)) { 1: llc; 0: not_ip; } }
    state llc {
        bit<64> snap = frame.lookahead<bit<64>>();
        take = 8;
        type = snap[15:0];
        transition select(snap[63:16]) { 0xAAAA03000000: skip; default: not_ip; }
    }

    SKETCHTAP_IF_LEFT(pppoe, 8) {
        bit<16> protocol = frame.lookahead<bit<64>>()[15:0];
        take = protocol[8:8] == 1 ? 32w7 : 32w8; // compressed to one byte
        protocol = protocol[8:8] == 1 ? protocol >> 8 : protocol;
        type = protocol == 0x21 ? 16w0x0800 : (protocol == 0x57 ? 16w0x86DD : (protocol == 0x281 ? 16w0x8847 : SKETCHTAP_OTHER));
        transition skip;
    }

    SKETCHTAP_IF_LEFT(label, 5) {
        take = 4;
        transition select(frame.lookahead<bit<24>>()[0:0]) { 0: skip; 1: last_label; }
    }
    state last_label {
        SketchtapUnderLabels.apply(frame, left - 4, type, take);
        transition skip;
    }

    state ipv4 {
        frame.extract(headers.ipv4);
        take = (bit<32>)headers.ipv4.words * 4;
        bit<1> too_short = (bit<1>)(take < 20 || headers.ipv4.length != 0 && (bit<32>)headers.ipv4.length < take);
        transition select(headers.ipv4.version, too_short) { (4, 0): ipv4_record; default: accept; }
    }
    state ipv4_record {
        record.src = (bit<128>)(16w0xFFFF ++ headers.ipv4.src);
        record.dst = (bit<128>)(16w0xFFFF ++ headers.ipv4.dst);
        record.proto = headers.ipv4.proto;
        record.ip_front = 4w4 ++ headers.ipv4.words ++ headers.ipv4.tos ++ headers.ipv4.length;
        record.ip_middle = headers.ipv4.flags ++ headers.ipv4.offset ++ headers.ipv4.ttl ++ headers.ipv4.proto;
        record.datagram = headers.ipv4.length ++ headers.ipv4.id ++ 3w0 ++ headers.ipv4.offset ++ 16w0;
        later_fragment = (bit<1>)(headers.ipv4.offset != 0);
        left = (headers.ipv4.length == 0 ? left : SKETCHTAP_MIN(left, (bit<32>)headers.ipv4.length)) - 20;
        take = SKETCHTAP_MIN(left, take - 20);
        frame.extract(headers.ipv4_options, take * 8);
        left = left - take;
        transition payload;
    }

    state ipv6 {
        frame.extract(headers.ipv6);
        transition select(headers.ipv6.version) { 6: ipv6_record; default: accept; }
    }
    state ipv6_record {
        record.src = headers.ipv6.src;
        record.dst = headers.ipv6.dst;
        record.proto = headers.ipv6.proto;
        record.ip_front = 4w6 ++ headers.ipv6.class_and_label;
        record.ip_middle = headers.ipv6.length ++ headers.ipv6.proto ++ headers.ipv6.hops;
        record.datagram = headers.ipv6.length ++ 48w0;
        later_fragment = 0;
        left = headers.ipv6.length == 0 ? left - 40 : SKETCHTAP_MIN(left - 40, (bit<32>)headers.ipv6.length);
        transition ipv6_next;
    }
    state ipv6_next {
        bit<1> room = (bit<1>)(later_fragment == 0 && left >= 8);
        transition select(room, record.proto) {
            (1, 0): extension; (1, 43): extension; (1, 60): extension; (1, 44): fragment; default: payload;
        }
    }
    state extension {
        bit<16> first = frame.lookahead<bit<16>>();
        take = SKETCHTAP_MIN(left - 8, (bit<32>)first[7:0] * 8);
        frame.extract(headers.extensions.next, take * 8);
        left = left - 8 - take;
        record.proto = headers.extensions.last.proto;
        transition ipv6_next;
    }
    state fragment {
        frame.extract(headers.extensions.next, 0);
        left = left - 8;
        record.proto = headers.extensions.last.proto;
        record.fragment = (bit<32>)headers.extensions.last.offset;
        bit<16> offset = headers.extensions.last.offset & 0xFFF8;
        record.datagram = record.datagram | (bit<64>)(offset ++ headers.extensions.last.id);
        later_fragment = (bit<1>)(offset != 0);
        transition ipv6_next;
    }

    // The body lies within the payload's first 20 bytes, and the 8 behind those or TCP's options.
    state payload {
        take = SKETCHTAP_MIN(left, 20);
        SketchtapBytes.apply(frame, headers.front, (bit<8>)take, front);
        record.ports = take >= 4 ? front[159:128] : 0;
        left = left - take;
        transition select(later_fragment, record.proto) { (0, 6): tcp_options; default: payload_back; }
    }
    state tcp_options {
        take = SKETCHTAP_MIN(left, front[63:60] > 5 ? (bit<32>)front[63:60] * 4 - 20 : 0);
        frame.extract(headers.tcp_options, take * 8);
        left = left - take;
        transition payload_back;
    }
    state payload_back {
        SketchtapBytes.apply(frame, headers.back, (bit<8>)SKETCHTAP_MIN(left, 8), back);
        record.kind = SKETCHTAP_IP;
        transition select(later_fragment, record.proto) {
            (0, 6): tcp; (0, 17): udp; (0, 132): sctp; (0, 1): icmp; (0, 58): icmp; default: other;
        }
    }
    state tcp { record.tcp = front[63:32]; record.body = front[127:64] ++ back[159:96]; transition accept; }
    state udp { record.body = front[95:0] ++ back[159:128]; transition accept; }
    state sctp { record.body = front[63:0] ++ back[159:96]; transition accept; }
    state icmp { record.ports = 0; record.body = front[127:0]; transition accept; }
    state other { record.ports = 0; record.body = front[159:32]; transition accept; }
}
