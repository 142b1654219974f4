package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"time"
)

// A monitor is a QMP connection.
type monitor struct {
	conn net.Conn
	dec  *json.Decoder
}

func newMonitor(conn net.Conn) (*monitor, error) {
	m := &monitor{conn: conn, dec: json.NewDecoder(conn)}
	_, err := m.execute("qmp_capabilities", map[string]string{})
	return m, err
}

func (m *monitor) execute(command string, args map[string]string) (json.RawMessage, error) {
	if err := m.conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return nil, err
	}
	request := struct {
		Execute   string            `json:"execute"`
		Arguments map[string]string `json:"arguments"`
	}{command, args}
	if err := json.NewEncoder(m.conn).Encode(request); err != nil {
		return nil, err
	}
	for { // The greeting and events come in between.
		var reply struct{ Return, Error json.RawMessage }
		switch err := m.dec.Decode(&reply); {
		case err != nil:
			return nil, err
		case reply.Error != nil:
			return nil, fmt.Errorf("%s: %s", command, reply.Error)
		case reply.Return != nil:
			return reply.Return, nil
		}
	}
}

func (m *monitor) run(command string) error {
	raw, err := m.execute("human-monitor-command", map[string]string{"command-line": command})
	if err != nil {
		return err
	}
	var text string
	if err := json.Unmarshal(raw, &text); err != nil {
		return err
	}
	// The human monitor reports failure only as text.
	if text != "" && !strings.HasPrefix(text, "OK") {
		return fmt.Errorf("%s: %s", command, text)
	}
	return nil
}
