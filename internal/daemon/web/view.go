package web

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/supervisor"
)

// view is the page as HTML. html/template would make the linker keep every
// method of every library: 4 MiB more of locked memory.
func (p page) view() g.Node {
	return h.Doctype(h.HTML(h.Lang("en"),
		h.Head(h.Meta(h.Charset("utf-8")), h.Meta(h.Name("viewport"), h.Content("width=device-width, initial-scale=1")),
			h.TitleEl(g.Text("nicwarden on "+p.Host)), h.Link(h.Rel("icon"), h.Href("data:,")), h.Link(h.Rel("stylesheet"), h.Href("style.css"))),
		h.Body(
			h.Header(h.H1(link(".", "nicwarden"), h.Span(g.Text(" on "+p.Host))),
				h.P(g.Textf("%s %s · %s · ", at(p.Now), p.Now.Format("MST"), p.Version), link("metrics", "metrics"))),
			h.Main(g.Map(p.Problems, notice),
				section("nics", g.Text("NICs"), table(g.Map(p.NICs, nicRow), "No NIC is supervised.", "NIC", "Service", "Link", "Mode", "Device", "Resets", "Last fault")),
				p.Timeline.view(),
				section("cases", g.Text("Open cases"), g.Map(p.Cases, caseView), g.If(len(p.Cases) == 0, empty("None."))),
				section("history", g.Text("History"), p.form(), p.history())))))
}

func at(t time.Time) string { return t.Local().Format(time.DateTime) }

func short(c ereports.Class) string {
	return strings.TrimPrefix(strings.TrimPrefix(string(c), "ereport."), "io.")
}

func link(to, text string) g.Node { return h.A(h.Href(to), g.Text(text)) }
func small(text string) g.Node    { return g.If(text != "", h.Small(g.Text(text))) }
func empty(text string) g.Node    { return h.P(h.Class("empty"), g.Text(text)) }
func notice(text string) g.Node   { return h.P(h.Class("notice"), h.Role("alert"), g.Text(text)) }

func term(name string, meaning g.Node) g.Node { return g.Group{h.Dt(g.Text(name)), h.Dd(meaning)} }

func historyOf(key, value string) string {
	return "?" + key + "=" + url.QueryEscape(value) + "#history"
}

func section(id string, heading g.Node, body ...g.Node) g.Node {
	return h.Section(h.ID(id), h.H2(heading), g.Group(body))
}

func table(rows g.Group, none string, columns ...string) g.Node {
	if len(rows) == 0 {
		return empty(none)
	}
	return h.Table(h.THead(h.Tr(g.Map(columns, func(c string) g.Node { return h.Th(g.Text(c)) }))), h.TBody(rows))
}

func nicRow(s supervisor.Status) g.Node {
	state, mode, fault := s.Link, "armed", g.Text("none")
	if s.Speed > 0 && s.Link == "up" {
		state += fmt.Sprintf(", %d Mb/s", s.Speed)
	}
	switch {
	case s.Observe:
		mode = "observing"
	case s.Retired:
		mode = "retired"
	case s.DropMode:
		mode = "drop-mode"
	}
	if f := s.LastFault; f != nil {
		fault = g.Group{link(historyOf("ena", f.ENA.String()), short(f.Class)), small(at(f.Time))}
	}
	return h.Tr(h.Th(g.Attr("scope", "row"), link(historyOf("nic", s.NIC), s.NIC)),
		h.Td(h.Span(h.Class("state "+string(s.Service)), g.Text(string(s.Service))), small(s.Reason)),
		h.Td(h.Class("tight"), g.Text(state)), h.Td(g.Text(mode)), h.Td(g.Text(s.Driver+" "+s.Address), small(s.MAC)),
		h.Td(g.Textf("%d", s.Resets)), h.Td(fault))
}

func (t timeline) view() g.Node {
	periods := h.Nav(link("?since=1h", "hour"), link("?since=24h", "day"), link("?since=7d", "week"), link("?since=30d", "month"))
	return section("outages", g.Group{g.Text("Outages"), periods}, h.Div(h.Class("rows"), g.Map(t.Rows, (*row).view),
		h.Small(h.Class("axis"), h.Span(g.Text(at(t.Since))), h.Span(g.Text("red is lost, amber degraded")), h.Span(g.Text(at(t.Until))))))
}

func (r *row) view() g.Node {
	sum := "none lost"
	if r.Outages > 0 {
		sum = fmt.Sprintf("%d lost, for %v", r.Outages, r.Down)
	}
	bars := append([]bar{{Width: 100, State: supervisor.OK}}, r.Bars...)
	return g.Group{h.B(g.Text(r.NIC)), h.SVG(h.Role("group"), h.Aria("label", "outages of "+r.NIC), g.Map(bars, bar.view)), h.Span(g.Text(sum))}
}

func (b bar) view() g.Node {
	rect := g.El("rect", h.Class(string(b.State)), g.Attr("x", fmt.Sprintf("%.2f%%", b.X)), h.Width(fmt.Sprintf("%.2f%%", b.Width)), h.Height("100%"),
		g.If(b.Title != "", h.TitleEl(g.Text(b.Title))))
	if b.ENA == 0 {
		return rect
	}
	return h.A(h.Href(historyOf("ena", b.ENA.String())), rect)
}

func caseView(c fma.Case) g.Node {
	var suspects []string
	for _, s := range c.Suspects {
		suspects = append(suspects, fmt.Sprintf("%d%% %s", s.Certainty, s.What))
	}
	return h.Article(h.H3(g.Textf("%s: %s ", c.NIC, c.Class), small("since "+at(c.Since)+" · "+c.UUID)),
		h.Dl(term("Problem", g.Text(c.Problem)), term("Impact", g.Text(c.Impact)),
			term("Suspects", g.Text(strings.Join(suspects, "; "))), term("Advice", g.Text(c.Advice)),
			g.If(c.Cure != "", term("Try now", h.Code(g.Text(c.Cure)))), g.If(c.Pin != "", term("To keep it", h.Code(g.Text(c.Pin))))))
}

func (p page) form() g.Node {
	field := func(label, name, value, hint string) g.Node {
		return h.Label(g.Text(label), h.Input(h.Name(name), h.Value(value), h.Placeholder(hint)))
	}
	f := p.Filter
	return h.Form(h.Action("#history"), field("NIC", "nic", f.NIC, "any"), field("Class", "class", f.Class, "stall, or service.*"),
		field("Since", "since", f.Since, "2h, or yesterday"), field("Until", "until", f.Until, "now"), field("Incident", "ena", f.ENA, "ENA"),
		h.Button(g.Text("Filter")), link(".#history", "clear"))
}

func (p page) history() g.Node {
	if p.Error != "" {
		return notice(p.Error)
	}
	return g.Group{table(g.Map(p.Rows, historyRow), "No ereports.", "Time", "NIC", "Class", "Detail"),
		g.If(p.More, empty(fmt.Sprintf("These are the newest %d. Set Until to see earlier ones.", len(p.Rows))))}
}

func historyRow(e ereports.Ereport) g.Node {
	var detail g.Node = g.Group{g.Text(e.Detail), g.If(e.Count > 0, g.Textf(" (%d times)", e.Count))}
	if len(e.Evidence) > 0 {
		detail = h.Details(h.Summary(detail), h.Dl(g.Map(slices.Sorted(maps.Keys(e.Evidence)), func(key string) g.Node {
			return term(key, h.Pre(g.Text(e.Evidence[key])))
		})))
	}
	return h.Tr(g.If(e.Fatal, h.Class("fatal")), h.Td(h.Class("tight"), link(historyOf("ena", e.ENA.String()), at(e.Time))),
		h.Td(h.Class("tight"), g.Text(e.NIC)), h.Td(h.Class("class tight"), g.Text(short(e.Class)), g.If(e.Fatal, g.Text(" (fatal)"))), h.Td(detail))
}
