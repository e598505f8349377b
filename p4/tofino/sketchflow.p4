// Multi-layer SketchFlow.
//
// Whether a vector fires is known some stages behind its register, too late to clear it in the
// same pass. So a frame only marks the lowest layer. If that fires, a truncated copy goes round
// the recirculation port, and takes one step with each pass: clear the vector, mark the next
// layer, clear that, and so on. The frame itself never waits. Clearing counts the bits again, so
// that of two copies that race for one vector only the first goes on.
#ifndef SKETCHTAP_SKETCHFLOW_P4
#define SKETCHTAP_SKETCHFLOW_P4

#include "hashes.p4"

#define SKETCHTAP_LAYER_BITS 2
#define SKETCHTAP_WORD_BITS 14
#define SKETCHTAP_LAYERS (1 << SKETCHTAP_LAYER_BITS)

typedef bit<(SKETCHTAP_LAYER_BITS + SKETCHTAP_WORD_BITS)> word_index_t;

control SketchtapPopcount(in bit<8> bits, out bit<8> ones) {
    action set(bit<8> value) { ones = value; }

    table lookup {
        key = { bits: exact @name("byte"); }
        actions = { set; }
        default_action = set(0);
        size = 256;
    }

    apply { lookup.apply(); }
}

// Apply it to frames and copies alike, behind the forwarding decision.
control SketchtapSketchFlow(
        inout copy_h copy,
        inout sketchtap_metadata_t md,
        in PortId_t port,
        inout ingress_intrinsic_metadata_for_deparser_t deparser,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    Random<bit<16>>() entry_random;
    Random<bit<12>>() choice_random;
    bit<16> entry_draw;
    bit<12> choice_draw;
    bit<1>  admitted;
    bit<4>  choice;
    bit<32> mask;
    bit<32> one_hot;
    bit<32> word;
    bit<8>  ones0;
    bit<8>  ones1;
    bit<8>  ones2;
    bit<8>  ones3;

    SKETCHTAP_ONLY(draw_entry, entry_draw = entry_random.get())
    SKETCHTAP_ONLY(draw_choice, choice_draw = choice_random.get())

    action admit() { admitted = 1; }
    action turn_away() { admitted = 0; }

    table entry {
        key = { entry_draw: range @name("draw"); }
        actions = { admit; turn_away; }
        const default_action = turn_away;
        size = 16;
    }

    // A copy must come back to its own pipe's registers, so each pipe has a mirror session.
    action use_session(MirrorId_t session) {
        md.session = session;
        md.first_copy_step = 1;
        md.copy_ether_type = 0x88B5;
    }

    table sessions {
        key = { port[8:7]: exact @name("pipe"); }
        actions = { use_session; }
        default_action = use_session(0);
        size = 4;
    }

    // Ranges of a random number stand in for its product with the vector's size.
    action choose(bit<4> value) { choice = value; }

    table choices {
        key = {
            md.step[SKETCHTAP_LAYER_BITS:1]: exact @name("layer");
            choice_draw: range @name("draw");
        }
        actions = { choose; }
        default_action = choose(0);
        size = 512;
    }

    action set_mask(bit<32> value) { mask = value; }

    table masks {
        key = {
            md.step[SKETCHTAP_LAYER_BITS:1]: exact @name("layer");
            md.place[31:24]: exact @name("vector");
        }
        actions = { set_mask; }
        default_action = set_mask(0);
        size = SKETCHTAP_LAYERS * 256;
    }

    action set_one_hot(bit<32> value) { one_hot = value; }

    table one_hots {
        key = {
            md.step[SKETCHTAP_LAYER_BITS:1]: exact @name("layer");
            md.place[31:24]: exact @name("vector");
            choice: exact @name("choice");
        }
        actions = { set_one_hot; }
        default_action = set_one_hot(0);
        size = SKETCHTAP_LAYERS * 256 * 16;
    }

    // A pass touches one layer, so all the layers share a register.
    Register<bit<32>, word_index_t>(SKETCHTAP_LAYERS << SKETCHTAP_WORD_BITS, 0) words;
    RegisterAction<bit<32>, word_index_t, bit<32>>(words) mark = {
        void apply(inout bit<32> cell, out bit<32> marked) {
            cell = cell | one_hot;
            marked = cell;
        }
    };
    RegisterAction<bit<32>, word_index_t, bit<32>>(words) clear = {
        void apply(inout bit<32> cell, out bit<32> before) {
            before = cell;
            cell = cell & ~mask;
        }
    };

    word_index_t word_index;
    Hash<word_index_t>(HashAlgorithm_t.IDENTITY) join;
    SKETCHTAP_ONLY(locate, word_index = join.get({md.step[SKETCHTAP_LAYER_BITS:1], md.place[SKETCHTAP_WORD_BITS - 1:0]}))

    SketchtapPopcount() byte0;
    SketchtapPopcount() byte1;
    SketchtapPopcount() byte2;
    SketchtapPopcount() byte3;

    // Flows that share a word in one layer part in the next.
    SKETCHTAP_CRC(scramble, 32, SKETCHTAP_CASTAGNOLI, 32w0xFFFFFFFF)

    // The controller counts those that do not reach it as lost.
    Counter<bit<64>, bit<1>>(1, CounterType_t.PACKETS) delivered;

    action start_copy() { deparser.mirror_type = SKETCHTAP_MIRROR_TYPE; }
    action go_clear() {
        copy.step = copy.step + 1;
        deparser.drop_ctl = 0;
    }
    action climb() {
        copy.step = copy.step + 1;
        copy.place = scramble.get({md.place});
        deparser.drop_ctl = 0;
    }
    action deliver(PortId_t sample_port) {
        delivered.count(0);
        tm.ucast_egress_port = sample_port;
        deparser.drop_ctl = 0;
    }

    // It has an entry for each pair of counts whose sum reaches the layer's threshold.
    table fire {
        key = {
            md.step: exact @name("step");
            ones0: exact @name("low");
            ones2: exact @name("high");
        }
        actions = { start_copy; go_clear; climb; deliver; NoAction; }
        const default_action = NoAction;
        size = 2048;
    }

    apply {
        draw_entry.apply();
        draw_choice.apply();
        choices.apply();
        entry.apply();
        sessions.apply();
        md.port = (bit<16>)port;
        word = 0; // fires nothing
        if (copy.isValid()) {
            admitted = 1;
            md.place = copy.place;
            tm.ucast_egress_port = port;
            tm.bypass_egress = 1;
            deparser.drop_ctl = 1;
        } else {
            md.place = md.flow.a; // ready two stages before the finished hash
        }
        masks.apply();
        one_hots.apply();
        locate.apply();
        if (admitted == 1) {
            if (md.step[0:0] == 0) {
                word = mark.execute(word_index);
            } else {
                word = clear.execute(word_index);
            }
        }
        word = word & mask;
        byte0.apply(word[7:0], ones0);
        byte1.apply(word[15:8], ones1);
        byte2.apply(word[23:16], ones2);
        byte3.apply(word[31:24], ones3);
        ones0 = ones0 + ones1;
        ones2 = ones2 + ones3;
        fire.apply();
    }
}

// Apply it in the ingress deparser.
control SketchtapMirror(in sketchtap_metadata_t md, in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Mirror() mirror;

    apply {
        if (deparser.mirror_type == SKETCHTAP_MIRROR_TYPE) {
            mirror.emit<copy_h>(md.session, {md.place, md.port, md.length, md.first_copy_step, 0, md.copy_ether_type});
        }
    }
}

#endif
