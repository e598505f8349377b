// A program without sketchtap.
#include <core.p4>
#include <v1model.p4>

struct none_t { }

parser Read(packet_in frame, out none_t headers, inout none_t meta, inout standard_metadata_t standard) {
    state start { transition accept; }
}
control Pass(inout none_t headers, inout none_t meta, inout standard_metadata_t standard) { apply { } }
control Sum(inout none_t headers, inout none_t meta) { apply { } }
control Write(packet_out frame, in none_t headers) { apply { } }

V1Switch(Read(), Sum(), Pass(), Pass(), Sum(), Write()) main;
