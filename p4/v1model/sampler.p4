// SketchFlow, stride and random sampling, as in packages sketchflow and sampler.

// One of SketchFlow's layers. It takes a step only for an item that the layer below has passed,
// and passes it on if the flow's vector fires. A layer that is not set up passes everything.
control SketchtapLayer(in bit<64> flow, inout bool passed) {
    register<bit<32>>(1 << 15) words;

    bit<32> word_index = 0;
    bit<8> vector = 0;
    bit<8> choice = 0;
    bit<8> threshold = 0;

    action place(bit<64> scramble, bit<8> vector_bits, bit<8> fire_at) {
        bit<64> scrambled = flow * scramble;
        word_index = (bit<32>)scrambled[63:49];
        vector = scrambled[48:41];
        random(choice, 0, vector_bits - 1);
        threshold = fire_at;
    }
    table shape { actions = { place; } }

    // positions has a byte for each bit of mask, the first one lowest.
    action step(bit<32> mask, bit<128> positions) {
        bit<32> word;
        words.read(word, word_index);
        word = word | 32w1 << (bit<8>)(positions >> choice * 8);

        bit<32> ones = word & mask;
        ones = ones - (ones >> 1 & 0x55555555);
        ones = (ones & 0x33333333) + (ones >> 2 & 0x33333333);
        ones = ((ones + (ones >> 4)) & 0x0F0F0F0F) * 0x01010101;

        passed = ones[31:24] >= threshold;
        words.write(word_index, passed ? word & ~mask : word);
    }
    table vectors { key = { vector: exact; } actions = { step; } size = 256; }

    apply {
        if (passed) {
            shape.apply();
            vectors.apply();
        }
    }
}

control SketchtapSampler(in bit<64> flow, out bool sampled) {
    // Enough for a rate of 1 in 1,000,000.
    SketchtapLayer() layer0;
    SketchtapLayer() layer1;
    SketchtapLayer() layer2;
    SketchtapLayer() layer3;
    SketchtapLayer() layer4;
    register<bit<32>>(1 << 18) countdowns;

    // Lets an item into the layers, with a chance in units of 2^-48. With no layers, this is random sampling.
    action enter(bit<64> chance) {
        bit<64> draw;
        random(draw, 0, (1 << 48) - 1);
        sampled = draw < chance;
    }
    // A countdown of zero has never been used, and starts at a random phase.
    action stride(bit<64> scramble, bit<32> rate, bit<32> jitter) {
        bit<32> index = (bit<32>)(flow * scramble)[63:46];
        bit<32> left; bit<32> phase; bit<32> reload;
        countdowns.read(left, index);
        random(phase, 1, rate);
        random(reload, rate - jitter, rate + jitter);
        left = (left == 0 ? phase : left) - 1;
        sampled = left == 0;
        countdowns.write(index, sampled ? reload : left);
    }
    table kind { actions = { enter; stride; } }

    apply {
        sampled = false;
        kind.apply();
        layer0.apply(flow, sampled);
        layer1.apply(flow, sampled);
        layer2.apply(flow, sampled);
        layer3.apply(flow, sampled);
        layer4.apply(flow, sampled);
    }
}
