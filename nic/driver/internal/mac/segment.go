package mac

// A segmenter cuts up a TCP frame that the chip cannot. Reading one large frame
// from the TAP still costs far less than reading its segments would.
type segmenter struct {
	frame []byte
	layout
	tcp, payload, mss int
	sent, count       int
}

// start takes a frame whose partial checksum counts no length.
func (s *segmenter) start(frame []byte, l layout, f Frame) {
	*s = segmenter{frame: append(s.frame[:0], frame...), layout: l, tcp: f.Transport, payload: f.Payload, mss: f.MSS, sent: f.Payload}
}

func (s *segmenter) more() bool { return s.sent < len(s.frame) }

// next writes a segment, and returns its length.
func (s *segmenter) next(to []byte) int {
	n := min(s.mss, len(s.frame)-s.sent)
	to = to[:s.payload+n]
	copy(to, s.frame[:s.payload])
	copy(to[s.payload:], s.frame[s.sent:])
	if !s.v6 {
		be.PutUint16(to[s.ip+ipv4ID:], be.Uint16(to[s.ip+ipv4ID:])+uint16(s.count))
	}
	s.setLength(to, len(to))

	tcp := to[s.tcp:]
	be.PutUint32(tcp[tcpSequence:], be.Uint32(tcp[tcpSequence:])+uint32(s.sent-s.payload))
	s.count++
	if s.count > 1 {
		tcp[tcpFlags] &^= flagCWR
	}
	s.sent += n
	if s.more() {
		tcp[tcpFlags] &^= flagFIN | flagPSH
	}
	be.PutUint16(tcp[tcpSum:], ^sum(tcp, uint32(len(tcp))))
	return len(to)
}
