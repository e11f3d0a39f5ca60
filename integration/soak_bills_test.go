//go:build soak && unix

package integration

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// unrecorded returns the time whose usage n may have taken with it when it died:
// the last second, and any Redis outage that reaches into that.
func (s *soak) unrecorded(n *soakNode, death soakSpan) soakSpan {
	lost := soakSpan{death.from - time.Second, death.to}
	for _, outage := range slices.Backward(s.redisOutagesOf(n.site)) {
		if outage.meets(lost) {
			lost.from = min(lost.from, outage.from-time.Second)
		}
	}
	return lost
}

// mayBeForgotten reports whether a crash may have kept c out of the store.
func (s *soak) mayBeForgotten(c *soakCall) bool {
	unsettled := c.whole()
	if c.status != 0 { // a stream is on record from its start
		unsettled.to = c.answered
	}
	return slices.ContainsFunc(c.node.deaths, func(death soakSpan) bool { return s.unrecorded(c.node, death).meets(unsettled) })
}

// crashesMayCost returns how much of its quota l may have lost by a given time,
// without being served.
func (s *soak) crashesMayCost(l *soakLicense, by time.Duration) (units int64) {
	share := l.role.quota / 200
	if l.site.isFleet() {
		share = l.role.quota / 100
	}
	for _, n := range l.site.nodes {
		var born time.Duration
		for _, death := range n.deaths {
			life := soakSpan{born, death.to}
			if born = death.to; death.from > by || !slices.ContainsFunc(l.calls, func(c *soakCall) bool { return c.node == n && c.whole().meets(life) }) {
				continue
			}
			last := s.unrecorded(n, death)
			units += share + soakSum(l.calls, func(c *soakCall) int64 {
				if c.node == n && (c.mayBeAdmitted() || c.inDoubt()) && c.whole().meets(last) {
					return c.action.cost - c.served()
				}
				return 0
			})
		}
	}
	return units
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

// judgeBills restarts the site's nodes, so that the living hold no blocks.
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
		least := d.served
		if site.isFleet() { // where the block of a node that has only just died is not yet shown as held
			least = d.least()
		}
		if q := first.limit(l.key, "quota"); q.Used != billed || q.Used+q.Held < least || q.Used+q.Held > d.most()+s.crashesMayCost(l, s.now()) {
			s.report.violation(site, "what is gone from a quota is not what was served and crashes may cost",
				fmt.Sprintf("%s: %+v, with %+v, %d billed and %d for crashes", l, q, d, billed, s.crashesMayCost(l, s.now())))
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
		section = "Licenses in use at a crash"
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
