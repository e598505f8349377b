// Joins port 0 to 1, 2 to 3 and so on up to 63, and measures what passes.
#include <core.p4>
#include <v1model.p4>

#include "sketchtap.p4"

const bit<9> FIRST_CPU_PORT = 64;

struct headers_t {
    sketchtap_headers_t sketchtap;
}

struct metadata_t {
    sketchtap_record_t record;
    sketchtap_clone_t clone_data;
}

parser ForwardParser(packet_in frame, out headers_t headers, inout metadata_t meta, inout standard_metadata_t standard) {
    state start {
        SketchtapParser.apply(frame, headers.sketchtap, standard.packet_length, meta.record);
        transition accept;
    }
}

control ForwardIngress(inout headers_t headers, inout metadata_t meta, inout standard_metadata_t standard) {
    SketchtapIngress() sketchtap;
    apply {
        if (standard.ingress_port < FIRST_CPU_PORT) {
            meta.record.time = standard.ingress_global_timestamp;
            sketchtap.apply(meta.record, meta.clone_data);
            standard.egress_spec = standard.ingress_port ^ 1;
        } else {
            mark_to_drop(standard);
        }
    }
}

control ForwardEgress(inout headers_t headers, inout metadata_t meta, inout standard_metadata_t standard) {
    apply { SketchtapEgress.apply(headers.sketchtap, meta.clone_data, standard); }
}

control ForwardDeparser(packet_out frame, in headers_t headers) {
    apply { frame.emit(headers.sketchtap); }
}

control NoChecksum(inout headers_t headers, inout metadata_t meta) {
    apply { }
}

V1Switch(ForwardParser(), NoChecksum(), ForwardIngress(), ForwardEgress(), NoChecksum(), ForwardDeparser()) main;
