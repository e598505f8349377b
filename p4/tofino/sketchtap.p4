// A patch panel that measures: each port sends what it receives, unchanged, to one other port.
#include "parser.p4"
#include "hashes.p4"
#include "aroma.p4"
#include "sketchflow.p4"

parser IngressParser(
        packet_in pkt,
        out sketchtap_headers_t hdr,
        out sketchtap_metadata_t md,
        out ingress_intrinsic_metadata_t intrinsic) {
    SketchtapParser() frame;

    state start {
        pkt.extract(intrinsic);
        pkt.advance(PORT_METADATA_SIZE);
        frame.apply(pkt, hdr, md, intrinsic.ingress_port);
        transition accept;
    }
}

control Ingress(
        inout sketchtap_headers_t hdr,
        inout sketchtap_metadata_t md,
        in ingress_intrinsic_metadata_t intrinsic,
        in ingress_intrinsic_metadata_from_parser_t parsed,
        inout ingress_intrinsic_metadata_for_deparser_t deparser,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    action send(PortId_t port) {
        tm.ucast_egress_port = port;
        tm.bypass_egress = 1;
    }
    action drop() { deparser.drop_ctl = 1; }

    table forward {
        key = { intrinsic.ingress_port: exact @name("port"); }
        actions = { send; drop; }
        default_action = drop;
        size = 512;
    }

    SketchtapEpoch() epoch;
    SketchtapRecord() record;
    SketchtapHashes() hashes;
    SketchtapAroma() aroma;
    SketchtapSketchFlow() sketchflow;

    apply {
        epoch.apply(md);
        record.apply(hdr, md);
        hashes.apply(md.record, md.flow, md.pair, md.identity);
        forward.apply();
        aroma.apply(md, parsed.parser_err);
        sketchflow.apply(hdr.copy, md, intrinsic.ingress_port, deparser, tm);
    }
}

control IngressDeparser(
        packet_out pkt,
        inout sketchtap_headers_t hdr,
        in sketchtap_metadata_t md,
        in ingress_intrinsic_metadata_for_deparser_t deparser) {
    SketchtapMirror() copies;

    apply {
        copies.apply(md, deparser);
        pkt.emit(hdr);
    }
}

// Only fresh copies pass through egress, which leaves them as they are.
struct nothing_t {}

parser EgressParser(packet_in pkt, out nothing_t hdr, out nothing_t md, out egress_intrinsic_metadata_t intrinsic) {
    state start {
        pkt.extract(intrinsic);
        transition accept;
    }
}

control Egress(
        inout nothing_t hdr,
        inout nothing_t md,
        in egress_intrinsic_metadata_t intrinsic,
        in egress_intrinsic_metadata_from_parser_t parsed,
        inout egress_intrinsic_metadata_for_deparser_t deparser,
        inout egress_intrinsic_metadata_for_output_port_t output) {
    apply {}
}

control EgressDeparser(
        packet_out pkt,
        inout nothing_t hdr,
        in nothing_t md,
        in egress_intrinsic_metadata_for_deparser_t deparser) {
    apply {}
}

Pipeline(IngressParser(), Ingress(), IngressDeparser(), EgressParser(), Egress(), EgressDeparser()) pipe;
Switch(pipe) main;
