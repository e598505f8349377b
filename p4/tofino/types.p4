// The settings, headers and metadata that the other files share.
#ifndef SKETCHTAP_TYPES_P4
#define SKETCHTAP_TYPES_P4

#include <core.p4>
#include <tna.p4>

// Each AROMA sample has 2^SKETCHTAP_SLOT_BITS slots in each bank.
#ifndef SKETCHTAP_SLOT_BITS
#define SKETCHTAP_SLOT_BITS 13
#endif

// What tells flows apart: 0 flow, 1 src, 2 dst, 3 pair. Choosing at run time would take a
// second copy of the addresses.
#ifndef SKETCHTAP_KEY
#define SKETCHTAP_KEY 0
#endif

// The same in every pipe. Nothing but SketchFlow's copies may use this port.
#define SKETCHTAP_RECIRCULATION_PORT 68

const MirrorType_t SKETCHTAP_MIRROR_TYPE = 1;

// A slot, below the bit of its bank.
typedef bit<(SKETCHTAP_SLOT_BITS + 1)> cell_index_t;

// The front of a copy that climbs SketchFlow's layers, and of the sample that it may become.
// It has the shape of an Ethernet header, so that a packet socket can pick samples out.
header copy_h {
    bit<32> place;  // chooses the word and the vector in the present layer
    bit<16> port;   // where the frame came in
    bit<16> length; // of the whole frame; 0 if it is not IP
    bit<8>  step;   // twice the layer, plus 1 to clear the vector instead of marking it
    bit<24> zero;
    bit<16> ether_type;
}

header ethernet_h {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

header vlan_h {
    bit<16> tag;
    bit<16> ether_type;
}

header label_h {
    bit<23> label_class;
    bit<1>  bottom;
    bit<8>  ttl;
}

header pppoe_h {
    bit<48> session;
    bit<16> protocol;
}

header ipv4_h {
    bit<8>  version_ihl;
    bit<8>  tos;
    bit<16> length;
    bit<16> id;
    bit<16> flags_offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv6_h {
    bit<32> version_class_label;
    bit<16> length;
    bit<8>  next;
    bit<8>  hop_limit;
    bit<32> src0; bit<32> src1; bit<32> src2; bit<32> src3;
    bit<32> dst0; bit<32> dst1; bit<32> dst2; bit<32> dst3;
}

header extension_h {
    bit<8>  next;
    bit<8>  length;
    bit<48> options;
}

header fragment_h {
    bit<8>  next;
    bit<8>  reserved;
    bit<16> offset_flags;
    bit<16> id_high;
    bit<16> id_low;
}

header tcp_h {
    bit<32> ports;
    bit<64> numbers;
    bit<4>  words;
    bit<12> flags;
    bit<48> rest;
}

header udp_h {
    bit<32> ports;
    bit<32> rest;
}

header sctp_h {
    bit<32> ports;
    bit<64> rest;
}

header word_h {
    bit<32> bits;
}

header payload_h {
    bit<64> bits;
}

// In the order of the wire.
struct sketchtap_headers_t {
    copy_h      copy;
    ethernet_h  ethernet;
    vlan_h[3]   tags;
    label_h[6]  labels;
    pppoe_h     pppoe;
    ipv4_h      ipv4;
    word_h[10]  ipv4_options;
    ipv6_h      ipv6;
    extension_h extension;
    payload_h[6] extension_rest;
    fragment_h  fragment;
    tcp_h       tcp;
    word_h[10]  tcp_options;
    udp_h       udp;
    sctp_h      sctp;
    word_h      icmp;
    payload_h   head;
}

// The 64-byte record of docs/formats.md, without the three bytes that are always zero.
struct record_t {
    bit<32> src0; bit<32> src1; bit<32> src2; bit<32> src3;
    bit<32> dst0; bit<32> dst1; bit<32> dst2; bit<32> dst3;
    bit<32> ports;
    bit<8>  protocol;
    bit<16> ip_length; bit<16> datagram1; bit<16> datagram2; bit<16> datagram3;
    // In single bytes, because a packet may end at any of them, and the parser fills whole containers.
    bit<8> head0; bit<8> head1; bit<8> head2; bit<8> head3; bit<8> head4; bit<8> head5; bit<8> head6; bit<8> head7;
    bit<8> tail0; bit<8> tail1; bit<8> tail2; bit<8> tail3; bit<8> tail4; bit<8> tail5; bit<8> tail6; bit<8> tail7;
}

// Words of a frame's headers, as they are; zero where it has no such header. The host takes them apart.
struct details_t {
    bit<32> ip_front;  // bytes 0 to 3
    bit<32> ip_middle; // bytes 6 to 9 of IPv4, or 4 to 7 of IPv6
    bit<32> tag;       // the outermost
    bit<32> tcp;       // bytes 12 to 15
    bit<32> fragment;  // bytes 0 to 3 of IPv6's header
}

// One hash of the CRC family.
struct hash_t {
    bit<32>      a;
    bit<32>      b;
    bit<32>      score; // the complement of the rank, so that a cleared cell loses to any item
    cell_index_t index;
}

struct sketchtap_metadata_t {
    record_t record;
    details_t details;
    bit<1>   claims_ip; // by its EtherType
    bit<1>   is_ip;
    bit<1>   bank;
    bit<16>  length;
    bit<32>  wide_protocol; // as half of a cell

    hash_t flow;
    hash_t pair;
    hash_t identity;

    // The deparser can put only metadata in front of a mirrored frame, and no constants.
    bit<32>    place;
    bit<16>    port;
    bit<8>     step;
    bit<8>     first_copy_step;
    bit<16>    copy_ether_type;
    MirrorId_t session;
}

#endif
