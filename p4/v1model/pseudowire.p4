// Works out what lies below the last MPLS label, by the rules of packet/pseudowire.go: IP, or
// Ethernet with or without a control word.

const bit<16> SKETCHTAP_BRIDGED = 0x6558;
const bit<16> SKETCHTAP_OTHER = 0xFFFF;

// How much some bytes look like an Ethernet frame.
const bit<2> SKETCHTAP_UNLIKE = 0;
const bit<2> SKETCHTAP_KNOWN_TYPE = 1;
const bit<2> SKETCHTAP_CARRIES_IP = 2;

// types has eleven bytes from the frame's first EtherType on, and length is the frame's.
parser SketchtapLikeEthernet(packet_in frame, in bit<88> types, in bit<8> length, out bit<2> likeness) {
    bit<88> rest;
    bit<8> left; // of the frame, as far as two tags go

    state start {
        likeness = SKETCHTAP_UNLIKE;
        rest = types;
        left = length - (length |-| 23);
        transition look;
    }
    state look {
        transition select(left, rest[87:72], rest[71:64]) {
            (0 .. 14, _, _): accept;
            (_, 0x0800, 0x45 .. 0x4F): carries_ip;
            (_, 0x86DD, 0x60 &&& 0xF0): carries_ip;
            (_, 0x8100, _): tag; (_, 0x88A8, _): tag;
            (_, 0x0806, _): known; (_, 0x8864, _): known; (_, 0x8847, _): known;
            default: accept;
        }
    }
    state tag {
        likeness = SKETCHTAP_KNOWN_TYPE;
        rest = rest << 32;
        left = left - 4;
        transition look;
    }
    state known { likeness = SKETCHTAP_KNOWN_TYPE; transition accept; }
    state carries_ip { likeness = SKETCHTAP_CARRIES_IP; transition accept; }
}

// A look ahead has a fixed size and must stay within the frame, so each size has a state.
#define SKETCHTAP_EACH_UNIT(each, tens) each(tens, 1) each(tens, 2) each(tens, 3) each(tens, 4) each(tens, 5) \
    each(tens, 6) each(tens, 7) each(tens, 8) each(tens, 9) each(tens, 10)
#define SKETCHTAP_EACH_SIZE(each) SKETCHTAP_EACH_UNIT(each, 0) SKETCHTAP_EACH_UNIT(each, 1) SKETCHTAP_EACH_UNIT(each, 2) \
    SKETCHTAP_EACH_UNIT(each, 3) SKETCHTAP_EACH_UNIT(each, 4) SKETCHTAP_EACH_UNIT(each, 5)
#define SKETCHTAP_BY_SIZE(tens, units) 10 * tens + units: look##tens##_##units;
#define SKETCHTAP_LOOK(tens, units) \
    state look##tens##_##units { b = (bit<480>)frame.lookahead<bit<(8 * (4 + 10 * tens + units))>>(); transition align; }

// A one in each 32 bits. The top of a product with it is the sum of all 15.
const bit<480> SKETCHTAP_LANES = ((1 << 480) - 1) / 0xFFFFFFFF;

#define SKETCHTAP_IF_IN_USE(start, next) \
    transition select(start) { 0x2000 &&& 0xE000: next; 0xFC00 &&& 0xFC00: next; 0 &&& 0xFF9B: next; default: not_ipv6; }

// The frame stands at the label, and has length bytes behind it. skip is the label with any control word.
parser SketchtapUnderLabels(packet_in frame, in bit<32> length, out bit<16> type, out bit<32> skip) {
    bit<480> b; // 60 of those bytes, and zeros beyond their end
    bit<8> size;
    bit<2> plain;
    bit<2> behind_word;

    state start {
        type = SKETCHTAP_OTHER;
        skip = 4;
        size = length < 60 ? (bit<8>)length : 60;
        transition select(size) { SKETCHTAP_EACH_SIZE(SKETCHTAP_BY_SIZE) }
    }
    SKETCHTAP_EACH_SIZE(SKETCHTAP_LOOK)
    state align {
        b = b << (60 - size) * 4; // bmv2 shifts by at most 255 bits
        b = b << (60 - size) * 4;
        SketchtapLikeEthernet.apply(frame, b[383:296], size, plain);
        SketchtapLikeEthernet.apply(frame, b[351:264], size |-| 4, behind_word);
        transition select(b[479:476]) { 4: version4; 0: version0; default: not_ipv4; }
    }

    state version4 {
        transition select(size, b[479:472], b[383:376]) {
            (0 .. 19, _, _): ipv4;
            (_, 0x40 .. 0x44, _): not_ipv4;
            (_, _, 0x08 &&& 0x7F): checksum; (_, _, 0x81): checksum; (_, _, 0x86): checksum; // may start an EtherType
            (_, 0x45, _): ipv4;
            default: checksum;
        }
    }
    state checksum {
        bit<8> words = (bit<8>)b[475:472];
        bit<480> ip_header = b >> (15 - words) * 16 >> (15 - words) * 16;
        bit<480> halves = (ip_header & SKETCHTAP_LANES * 0xFFFF) + (ip_header >> 16 & SKETCHTAP_LANES * 0xFFFF);
        bit<32> sum = (halves * SKETCHTAP_LANES)[479:448];
        transition select(words * 4 |-| size, sum[31:16] + sum[15:0]) { (0, 0xFFFF): ipv4; default: not_ipv4; }
    }

    state version0 { transition select(plain |-| behind_word) { 0: control_word; default: not_ipv4; } }
    state control_word { skip = 8; transition bridged; }

    state not_ipv4 {
        transition select(plain, b[479:476], size) {
            (SKETCHTAP_CARRIES_IP, _, _): bridged;
            (_, 6, 40 .. 60): ipv6_source;
            (SKETCHTAP_UNLIKE, 6, _): ipv6;
            default: not_ipv6;
        }
    }
    state ipv6_source { SKETCHTAP_IF_IN_USE(b[415:400], ipv6_destination) }
    state ipv6_destination { SKETCHTAP_IF_IN_USE(b[287:272], ipv6) }
    state not_ipv6 {
        transition select(plain, b[479:472]) { (SKETCHTAP_KNOWN_TYPE, _): bridged; (_, 0x45): ipv4; default: accept; }
    }

    state ipv4 { type = 0x0800; transition accept; }
    state ipv6 { type = 0x86DD; transition accept; }
    state bridged { type = SKETCHTAP_BRIDGED; transition accept; }
}
