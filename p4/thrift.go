package p4

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
)

const (
	connectTimeout = 3 * time.Second
	callTimeout    = 20 * time.Second
	// maxCells bounds a register array: the slots of the largest AROMA sample.
	maxCells = slotCells << 20
)

// errRejected is wrapped where the switch understood a call and said no.
var errRejected = errors.New("the switch rejected it")

// client makes the few calls of bmv2's Thrift services that are needed.
type client struct {
	socket                 *thrift.TSocket
	standard, simpleSwitch *thrift.TStandardClient
}

func dial(address string) (*client, error) {
	config := &thrift.TConfiguration{ConnectTimeout: connectTimeout, SocketTimeout: callTimeout}
	socket := thrift.NewTSocketConf(address, config)
	if err := socket.Open(); err != nil {
		return nil, err
	}
	protocol := thrift.NewTBinaryProtocolConf(thrift.NewTBufferedTransport(socket, 1<<16), config)
	service := func(name string) *thrift.TStandardClient {
		return thrift.NewTStandardClient(protocol, thrift.NewTMultiplexedProtocol(protocol, name))
	}
	return &client{socket, service("standard"), service("simple_switch")}, nil
}

// codec writes or reads one value.
type codec func(context.Context, thrift.TProtocol) error

// value is an argument.
type value struct {
	kind  thrift.TType
	write codec
}

func i32(n uint32) value {
	return value{thrift.I32, func(ctx context.Context, p thrift.TProtocol) error { return p.WriteI32(ctx, int32(n)) }}
}

func i64(n uint64) value {
	return value{thrift.I64, func(ctx context.Context, p thrift.TProtocol) error { return p.WriteI64(ctx, int64(n)) }}
}

func boolean(b bool) value {
	return value{thrift.BOOL, func(ctx context.Context, p thrift.TProtocol) error { return p.WriteBool(ctx, b) }}
}

func text(s string) value {
	return value{thrift.STRING, func(ctx context.Context, p thrift.TProtocol) error { return p.WriteString(ctx, s) }}
}

func list(kind thrift.TType, items ...value) value {
	return value{thrift.LIST, func(ctx context.Context, p thrift.TProtocol) error {
		err := p.WriteListBegin(ctx, kind, len(items))
		for _, item := range items {
			err = errors.Join(err, item.write(ctx, p))
		}
		return err
	}}
}

// structure numbers its fields from 1.
func structure(fields ...value) value {
	return value{thrift.STRUCT, func(ctx context.Context, p thrift.TProtocol) (err error) {
		for i, field := range fields {
			err = errors.Join(err, p.WriteFieldBegin(ctx, "", field.kind, int16(i+1)), field.write(ctx, p))
		}
		return errors.Join(err, p.WriteFieldStop(ctx))
	}}
}

// exchange is a call's arguments and the reader of its result, as one thrift.TStruct.
type exchange struct {
	arguments value
	result    codec // nil to skip it
	rejected  bool
}

func (e *exchange) Write(ctx context.Context, p thrift.TProtocol) error {
	return e.arguments.write(ctx, p)
}

func (e *exchange) Read(ctx context.Context, p thrift.TProtocol) error {
	for {
		_, kind, id, err := p.ReadFieldBegin(ctx)
		switch {
		case err != nil || kind == thrift.STOP:
			return err
		case id == 0 && e.result != nil:
			err = e.result(ctx, p)
		default:
			e.rejected = e.rejected || id != 0 // any other field is an exception
			err = p.Skip(ctx, kind)
		}
		if err != nil {
			return err
		}
	}
}

func call(service *thrift.TStandardClient, method string, result codec, arguments ...value) error {
	e := &exchange{arguments: structure(arguments...), result: result}
	_, err := service.Call(context.Background(), method, e, e)
	if err == nil && e.rejected {
		err = errRejected
	}
	if err != nil {
		return fmt.Errorf("%s: %w", method, err)
	}
	return nil
}

// on makes a call about a named object of the first context.
func (c *client) on(name, method string, result codec, arguments ...value) error {
	if err := call(c.standard, method, result, append([]value{i32(0), text(name)}, arguments...)...); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func (c *client) programJSON() (program []byte, err error) {
	err = call(c.standard, "bm_get_config", func(ctx context.Context, p thrift.TProtocol) (err error) {
		program, err = p.ReadBinary(ctx)
		return err
	})
	return program, err
}

func (c *client) read(register string, index uint32) (cell uint64, err error) {
	err = c.on(register, "bm_register_read", func(ctx context.Context, p thrift.TProtocol) error {
		n, err := p.ReadI64(ctx)
		cell = uint64(n)
		return err
	}, i32(index))
	return cell, err
}

func (c *client) readAll(register string) (cells []uint64, err error) {
	err = c.on(register, "bm_register_read_all", func(ctx context.Context, p thrift.TProtocol) error {
		_, count, err := p.ReadListBegin(ctx)
		if count > maxCells {
			return fmt.Errorf("%d cells are too many", count)
		}
		for err == nil && len(cells) < count {
			var n int64
			n, err = p.ReadI64(ctx)
			cells = append(cells, uint64(n))
		}
		return err
	})
	return cells, err
}

// fill writes count cells, from first on.
func (c *client) fill(register string, first, count uint32, cell uint64) error {
	return c.on(register, "bm_register_write_range", nil, i32(first), i32(first+count), i64(cell))
}

func (c *client) reset(register string) error { return c.on(register, "bm_register_reset", nil) }

// clear also puts the default action back to the program's.
func (c *client) clear(table string) error {
	return c.on(table, "bm_mt_clear_entries", nil, boolean(true))
}

func (c *client) setDefault(table, action string, data ...value) error {
	return c.on(table, "bm_mt_set_default_action", nil, text(action), list(thrift.STRING, data...))
}

func (c *client) addEntry(table string, key uint8, action string, data ...value) error {
	const exactMatch = 0
	match := structure(i32(exactMatch), structure(text(string([]byte{key}))))
	return c.on(table, "bm_mt_add_entry", nil, list(thrift.STRUCT, match), text(action), list(thrift.STRING, data...), structure())
}

func (c *client) useCRC32C(calculation string) error {
	const polynomial, ones = 0x1EDC6F41, 0xFFFFFFFF
	return c.on(calculation, "bm_set_crc32_custom_parameters", nil, structure(i32(polynomial), i32(ones), i32(ones), boolean(true), boolean(true)))
}

// mirror also deepens the port's queue, whose 64 packets a burst of samples would overrun.
func (c *client) mirror(session, port uint32) error {
	const depth = 8192
	if err := call(c.simpleSwitch, "mirroring_session_add", nil, i32(session), structure(i32(port))); err != nil {
		return err
	}
	return call(c.simpleSwitch, "set_egress_queue_depth", nil, i32(port), i32(depth))
}

// microseconds reads the clock of ingress_global_timestamp.
func (c *client) microseconds() (elapsed int64, err error) {
	err = call(c.simpleSwitch, "get_time_elapsed_us", func(ctx context.Context, p thrift.TProtocol) (err error) {
		elapsed, err = p.ReadI64(ctx)
		return err
	})
	return elapsed, err
}
