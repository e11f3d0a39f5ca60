//go:build soak && unix

package integration

import (
	"fmt"
	"maps"
	"time"
)

// mayBeForgotten reports whether c may have been under way at a kill, which refunds it.
// A request is on record before its answer begins.
func (s *soak) mayBeForgotten(c *soakCall) bool {
	return c.status == 0 && c.node.deaths.meet(soakSpan{c.sent, c.whole().to + soakLetGo})
}

// soakDue is what a license's bill may come to.
type soakDue struct {
	served int64
	// forgotten is the part of served that crashes may have kept off the bill.
	forgotten int64
	// abandoned is the cost of requests whose clients hung up before they reached
	// the upstream. They are charged if the gateway had admitted them.
	abandoned int64
}

func (d soakDue) least() int64 { return d.served - d.forgotten }
func (d soakDue) most() int64  { return d.served + d.abandoned }

func (s *soak) due(l *soakLicense) (d soakDue) {
	for _, c := range l.calls {
		if d.served += c.served(); s.mayBeForgotten(c) {
			d.forgotten += c.served()
		}
		if c.visits == 0 && c.status == 0 && c.hungUp {
			d.abandoned += c.action.cost
		}
	}
	return d
}

func (n *soakNode) billedUnits() map[string]int64 {
	units := map[string]int64{}
	for _, line := range n.bill("--by", "total", "--meter", "default") {
		units[line.License] += line.Used
	}
	return units
}

// judgeBills restarts the site's nodes, which must change no bill.
func (s *soak) judgeBills(site *soakSite) {
	first := site.nodes[0]
	bill := first.billedUnits()
	for _, n := range site.nodes {
		n.restart()
	}
	for _, n := range site.nodes {
		if !maps.Equal(n.billedUnits(), bill) {
			s.report.violation(site, "the bill changed in an orderly restart", n.name)
		}
	}
	for _, l := range site.licenses {
		if l.role == soakStranger {
			continue
		}
		d, billed := s.due(l), bill[l.id]
		delete(bill, l.id)
		s.judgeBill(l, d, billed)
		if l.role.quota == 0 {
			continue
		}
		if q := first.limit(l.key, "quota"); q.Used != billed || q.Held != 0 {
			s.report.violation(site, "what is gone from a quota is not what was billed", fmt.Sprintf("%s: %+v, with %d billed", l, q, billed))
		}
	}
	for id := range bill {
		s.report.violation(site, "a license that nobody has was billed", id)
	}
}

func (s *soak) judgeBill(l *soakLicense, d soakDue, billed int64) {
	add := func(section, row string, n int64) { s.report.add(l.site, section, row, n) }
	switch {
	case billed > d.most():
		s.report.violation(l.site, "a bill is overstated", fmt.Sprintf("%s: %d, with %+v", l, billed, d))
	case billed < d.least():
		s.report.violation(l.site, "a bill lacks more than crashes explain", fmt.Sprintf("%s: %d, with %+v", l, billed, d))
	}
	section := "Licenses that no crash touched"
	switch {
	case d.abandoned > 0:
		section = "Licenses whose clients hang up at once"
	case d.forgotten > 0:
		section = "Licenses with a request under way at a crash"
	}
	add(section, "licenses", 1)
	add(section, "units served", d.served)
	add(section, "units billed", billed)
	if d.least() != d.most() {
		add(section, "least allowed", d.least())
		add(section, "most allowed", d.most())
	}
}

// judgeKeygensCounts waits for the reports of usage. One that got no answer is
// repeated only after a minute.
func (s *soak) judgeKeygensCounts() {
	deadline := s.now() + 90*time.Second
	for _, site := range s.sites {
		for _, l := range site.licenses {
			if l.issuer != soakKeygen || l.role == soakStranger {
				continue
			}
			d := s.due(l)
			for int64(s.keygen.Uses(l.key)) < d.least() && s.now() < deadline {
				time.Sleep(100 * time.Millisecond)
			}
			uses := int64(s.keygen.Uses(l.key))
			if uses < d.least() || uses > d.most() {
				s.report.violation(site, "Keygen's count is not what was served", fmt.Sprintf("%s: %d, with %+v", l, uses, d))
			}
			s.report.add(site, "Keygen licenses", "units served", d.served)
			s.report.add(site, "Keygen licenses", "uses reported to Keygen", uses)
		}
	}
}
