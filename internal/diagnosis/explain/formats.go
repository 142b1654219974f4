package explain

import (
	"encoding/json"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// An entry is a kernel message, with the time stamp that was put before it.
type entry struct {
	stamp, text string
	count       uint64
}

var (
	colours = regexp.MustCompile("\x1b\\[[0-9;?]*[A-Za-z]")
	// strays come from crashes, web pages and files joined end to end.
	strays = strings.NewReplacer("\x00", "", "\ufeff", "", "\u200b", "", "\u00a0", " ", "\u202f", " ", "\t", " ", "\xa0", " ")
	// level is dmesg -r's "<3>", dmesg -x's "kern  :err   : ", or /dev/kmsg's "3,91,5000,-;".
	level    = regexp.MustCompile(`^(?:<(\d{1,3})>|([a-z\d]+) *:[a-z]+ *: |(\d{1,3}),\d+,(\d+),[^; ]*;)`)
	repeated = regexp.MustCompile(`^message repeated (\d{1,9}) times: \[ ?(.*)\]$`)
	// field is a line of JSON that has been spread over many.
	field = regexp.MustCompile(`^"(MESSAGE|msg|_TRANSPORT|__REALTIME_TIMESTAMP|pri|time)" ?: ?(.*?),?$`)
)

// A formats reads lines of any mixture of formats.
type formats struct {
	spread journal // the JSON object that is being read line by line
}

// read returns the kernel message in a line, if there is one.
func (f *formats) read(line string) (entry, bool) {
	if strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) {
		line = strays.Replace(colours.ReplaceAllString(line, ""))
	}
	// Mail quotes, lists and code spans.
	line = strings.Trim(strings.TrimLeft(line, " >|*-`│"), " `")
	if line == "" {
		return entry{}, false
	}
	switch line[0] {
	case '{':
		var j journal
		if json.Unmarshal([]byte(strings.TrimSuffix(line, ",")), &j) == nil {
			return j.entry()
		}
	case '}':
		j := f.spread
		f.spread = journal{}
		return j.entry()
	case '"':
		if found := field.FindStringSubmatch(line); found != nil {
			_ = json.Unmarshal([]byte(`{"`+found[1]+`":`+found[2]+"}"), &f.spread) // A broken field is left out.
			return entry{}, false
		}
		line = strings.Trim(line, `"`)
	}
	return readText(line)
}

// readText strips what dmesg, journalctl, syslog and grep put before a message.
// Another program's name stays there, and so its line matches no signature.
func readText(line string) (e entry, ok bool) {
	e.count = 1
	line, e.stamp, ok = cutLevel(line)
	if !ok {
		return e, false
	}
	head, rest, _ := strings.Cut(line, ": ")
	if before, after, found := strings.Cut(head, " kernel - - - "); found { // RFC 5424
		e.stamp, line = before, line[len(head)-len(after):]
	} else if before, found := strings.CutSuffix(" "+strings.TrimSuffix(head, "[0]"), " kernel"); found {
		e.stamp, line = before, strings.TrimLeft(rest, " ")
	}
	if strings.HasPrefix(line, "message repeated") {
		if found := repeated.FindStringSubmatch(line); found != nil {
			e.count, _ = strconv.ParseUint(found[1], 10, 64)
			line = found[2]
		}
	}
	head, _, _ = strings.Cut(line, ": ")
	end := strings.LastIndex(head, "] ") + 1
	if end == 0 && len(head) > 20 && head[4] == '-' && head[10] == 'T' { // dmesg --time-format iso
		end = max(0, strings.IndexByte(head, ' '))
	}
	e.stamp, e.text = e.stamp+" "+line[:end], strings.TrimLeft(line[end:], " ")
	return e, true
}

// cutLevel strips a line's priority, and reports whether that is the kernel's.
func cutLevel(line string) (rest, stamp string, kernel bool) {
	if start := line[:min(len(line), 8)]; !strings.ContainsAny(start, "<,:") {
		return line, "", true
	}
	found := level.FindStringSubmatch(line)
	if found == nil {
		return line, "", true
	}
	if micros, err := strconv.ParseFloat(found[4], 64); err == nil {
		stamp = "[" + strconv.FormatFloat(micros/1e6, 'f', 6, 64) + "]"
	}
	priority, _ := strconv.Atoi(found[1] + found[3])
	return line[len(found[0]):], stamp, priority < 8 && (found[2] == "" || found[2] == "kern")
}

// A journal is an object of journalctl -o json, or of dmesg --json.
type journal struct {
	Message   json.RawMessage `json:"MESSAGE"`
	Transport string          `json:"_TRANSPORT"`
	Micros    json.Number     `json:"__REALTIME_TIMESTAMP"`

	Msg      string      `json:"msg"`
	Priority int         `json:"pri"`
	Uptime   json.Number `json:"time"`
}

func (j journal) entry() (entry, bool) {
	e := entry{text: j.Msg, count: 1}
	if j.Message != nil && json.Unmarshal(j.Message, &e.text) != nil {
		var octets []byte // The journal writes an array where a message is not printable.
		_ = json.Unmarshal(j.Message, &octets)
		e.text = string(octets)
	}
	e.text = strings.TrimSpace(colours.ReplaceAllString(e.text, ""))
	if micros, err := j.Micros.Int64(); err == nil {
		e.stamp = time.UnixMicro(micros).Format(time.RFC3339Nano)
	} else if j.Uptime != "" {
		e.stamp = "[" + string(j.Uptime) + "]"
	}
	return e, e.text != "" && j.Priority < 8 && (j.Transport == "" || j.Transport == "kernel")
}
