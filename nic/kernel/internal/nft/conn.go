package nft

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

const sizeofNfgenmsg = 4

// A conn asks nf_tables, on one goroutine, until its context ends.
type conn struct {
	ctx  context.Context
	sock *netlink.Conn
}

func dial(ctx context.Context) (*conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// The kernel sizes a dump's messages by the reader's buffer, and ends the
	// dump without a word at a rule that does not fit.
	sock, err := netlink.Dial(unix.NETLINK_NETFILTER, &netlink.Config{MessageBufferSize: 64 << 10})
	if err != nil {
		return nil, err
	}
	return &conn{ctx, sock}, nil
}

func (c *conn) close() { _ = c.sock.Close() }

func message(t uint16, family uint8, flags netlink.HeaderFlags, attrs []byte) netlink.Message {
	return netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | t), Flags: netlink.Request | flags},
		Data:   append([]byte{family, unix.NFNETLINK_V0, 0, 0}, attrs...),
	}
}

// ask returns the replies to a request, each with its family as the header.
func (c *conn) ask(t uint16, family uint8, flags netlink.HeaderFlags, attrs ...netlink.Attribute) ([]nl.Message, error) {
	if err := c.ctx.Err(); err != nil {
		return nil, err
	}
	replies, err := c.sock.Execute(message(t, family, flags, nl.Attrs(attrs).Encode()))
	var all []nl.Message
	for _, reply := range replies {
		if len(reply.Data) >= sizeofNfgenmsg {
			all = append(all, nl.Message{Header: reply.Data[:1], Attrs: nl.Parse(reply.Data[sizeofNfgenmsg:])})
		}
	}
	return all, plain(err)
}

func (c *conn) get(t uint16, family uint8, attrs ...netlink.Attribute) (nl.Attrs, error) {
	replies, err := c.ask(t, family, 0, attrs...)
	if err != nil {
		return nil, err
	}
	if len(replies) != 1 {
		return nil, errors.New("malformed netlink reply")
	}
	return replies[0].Attrs, nil
}

func (c *conn) generation() (uint32, error) {
	attrs, err := c.get(unix.NFT_MSG_GETGEN, unix.NFPROTO_UNSPEC)
	return number(attrs, unix.NFTA_GEN_ID), err
}

// retry calls f with the ruleset's generation, and again for as long as f says
// by ERESTART that the generation has passed.
func (c *conn) retry(f func(generation uint32) error) error {
	const tries = 20
	for range tries {
		generation, err := c.generation()
		if err == nil {
			err = f(generation)
		}
		if !errors.Is(err, unix.ERESTART) {
			return err
		}
	}
	return errors.New("the ruleset keeps changing")
}

// since returns ERESTART if the generation has passed, and otherwise err.
func (c *conn) since(generation uint32, err error) error {
	now, failure := c.generation()
	switch {
	case failure != nil:
		return failure
	case now != generation:
		return unix.ERESTART
	}
	return err
}

// commit takes all the steps or none. It gives ERESTART if the generation has passed.
func (c *conn) commit(family uint8, generation uint32, steps script) error {
	// A failed batch leaves replies behind, which go with a socket of its own.
	own, err := dial(c.ctx)
	if err != nil {
		return err
	}
	defer own.close()
	return own.send(family, generation, steps)
}

func (c *conn) send(family uint8, generation uint32, steps script) error {
	begin := message(0, unix.NFPROTO_UNSPEC, 0, nl.Attrs{be32(unix.NFNL_BATCH_GENID, generation)}.Encode())
	binary.BigEndian.PutUint16(begin.Data[2:], unix.NFNL_SUBSYS_NFTABLES)
	end := begin
	begin.Header.Type, end.Header.Type = unix.NFNL_MSG_BATCH_BEGIN, unix.NFNL_MSG_BATCH_END

	batch, size := []netlink.Message{begin}, 4<<10
	for _, s := range steps {
		batch = append(batch, message(s.msg, family, s.flags, s.attrs))
		size += unix.NLMSG_HDRLEN + sizeofNfgenmsg + len(s.attrs)
	}
	// Errors are queued ahead of this, so the first reply settles the batch.
	batch[len(batch)-1].Header.Flags |= netlink.Acknowledge

	if err := errors.Join(c.sock.SetWriteBuffer(size), c.sock.SetOption(netlink.NoENOBUFS, true)); err != nil {
		return err
	}
	if _, err := c.sock.SendMessages(append(batch, end)); err != nil {
		return plain(err)
	}
	_, err := c.sock.Receive()
	return plain(err)
}

// plain leaves of an error only what the kernel said.
func plain(err error) error {
	if op, ok := errors.AsType[*netlink.OpError](err); ok {
		return op.Err
	}
	return err
}

// number returns a 32-bit attribute, which nf_tables keeps in network order.
func number(attrs nl.Attrs, t uint16) uint32 {
	if b := attrs.Bytes(t); len(b) == 4 {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func be32(t uint16, n uint32) netlink.Attribute {
	return nl.Raw(t, binary.BigEndian.AppendUint32(nil, n))
}

// with returns attrs with each of changes in place of any of its type.
func with(attrs nl.Attrs, changes ...netlink.Attribute) nl.Attrs {
	for _, change := range changes {
		attrs = append(attrs.Without(nl.Type(change)), change)
	}
	return attrs
}
