//go:build soak && unix

package integration

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const (
	// A failed look-up answers for the next second. After a time-out or a failed
	// connection, calls to Keygen also pause for up to 8 seconds.
	soakKeygenRecovery = 2 * time.Second
	soakKeygenPause    = 8 * time.Second
	// soakRedisRecovery covers a greeting that is under way, and the next write.
	soakRedisRecovery = 2 * time.Second
	// soakLinger is the longest that a replaced source or Redis client stays open.
	soakLinger = 65 * time.Second
)

// A soakStep is due at a time within a round.
type soakStep struct {
	at time.Duration
	do func()
}

// causeFaults takes as long as length, and leaves everything running. Each kind
// of fault has its own timetable, so that they overlap by chance.
func (s *soak) causeFaults(length time.Duration) {
	var steps []soakStep
	every := func(least, most time.Duration, add func(at time.Duration)) {
		for at := soakBetween(s.random, time.Second, least); at < length; at += soakBetween(s.random, least, most) {
			add(at)
		}
	}
	outages := func(least, most, longest time.Duration, choose func() (begin, end func())) {
		every(least, most, func(at time.Duration) {
			begin, end := choose()
			steps = append(steps, soakStep{at, begin}, soakStep{min(at+soakBetween(s.random, longest/4, longest), length), end})
		})
	}
	outages(25*time.Second, 50*time.Second, 14*time.Second, s.keygenOutage)
	outages(15*time.Second, 40*time.Second, 10*time.Second, s.redisOutage)
	for _, site := range s.sites {
		revocable := slices.DeleteFunc(slices.Clone(site.customers), func(c *soakCustomer) bool { return !c.role.revocable })
		every(3*time.Second, 8*time.Second, func(at time.Duration) {
			n, c := soakPick(s.random, site.nodes), soakPick(s.random, revocable)
			steps = append(steps, soakStep{at, func() { s.revokeOrRestore(n, c.soakLicense) }})
		})
		for _, n := range site.nodes {
			every(6*time.Second, 16*time.Second, func(at time.Duration) {
				steps = append(steps, soakStep{at, func() { s.reload(n, length-at > soakLinger) }})
			})
			if n.crashes {
				every(10*time.Second, 35*time.Second, func(at time.Duration) { steps = append(steps, soakStep{at, func() { s.crash(n) }}) })
			}
		}
	}

	slices.SortStableFunc(steps, func(a, b soakStep) int { return cmp.Compare(a.at, b.at) })
	began := s.now()
	for _, step := range append(steps, soakStep{length, func() {}}) {
		time.Sleep(began + step.at - s.now())
		step.do()
	}
}

// outage returns steps that also put the outage on record.
func (s *soak) outage(record *soakSpans, recovery time.Duration, fail, mend func()) (begin, end func()) {
	var from time.Duration
	return func() { from = s.timed(fail).from }, func() { *record = append(*record, soakSpan{from, s.timed(mend).to + recovery}) }
}

func (s *soak) keygenOutage() (begin, end func()) {
	kg := s.keygen
	answering := func(fault keygentest.Fault) func() { return func() { kg.SetFault(fault) } }
	switch s.random.IntN(3) {
	case 0:
		return s.outage(&s.keygenOutages, soakKeygenPause+soakKeygenRecovery, kg.Stop, kg.Start)
	case 1:
		return s.outage(&s.keygenOutages, soakKeygenPause+soakKeygenRecovery, answering(keygentest.Hang), answering(keygentest.Healthy))
	default:
		fault := soakPick(s.random, []keygentest.Fault{keygentest.ServerError, keygentest.Unsigned, keygentest.WrongSignature, keygentest.Tampered})
		return s.outage(&s.keygenOutages, soakKeygenRecovery, answering(fault), answering(keygentest.Healthy))
	}
}

// redisOutage loses no data, since a Redis that does voids most promises.
func (s *soak) redisOutage() (begin, end func()) {
	switch s.random.IntN(3) {
	case 0:
		return s.outage(&s.redisOutages, soakRedisRecovery, s.redis.Stop, s.redis.Restart)
	case 1:
		return s.outage(&s.redisOutages, soakRedisRecovery, s.redis.Pause, s.redis.Resume)
	default:
		return s.outage(&s.redisOutages, soakRedisRecovery, func() {
			lost := s.network.Lost()
			s.network.LoseReply(":usage:{")
			eventually(s.t, "a write has lost its reply", func() bool { return s.network.Lost() > lost })
			s.network.Cut()
		}, s.network.Restore)
	}
}

// reload changes the configuration only if what it replaces will have closed by
// the next quiet point.
func (s *soak) reload(n *soakNode, change bool) {
	if change {
		n.edition++
	}
	n.reloads = append(n.reloads, s.timed(func() { n.reload(s.setupOf(n)) }))
}

func (s *soak) crash(n *soakNode) {
	death := s.timed(n.kill)
	n.run()
	n.deaths, n.downtimes = append(n.deaths, death), append(n.downtimes, soakSpan{death.from, s.now()})
}

// A soakChange is one run of `license revoke` or `license restore`.
type soakChange struct {
	soakSpan
	node    *soakNode
	revoked bool
}

func (l *soakLicense) isRevoked() bool { return len(l.changes)%2 == 1 }

func (s *soak) revokeOrRestore(n *soakNode, l *soakLicense) {
	change, verb := soakChange{node: n, revoked: !l.isRevoked()}, "restore"
	if change.revoked {
		verb = "revoke"
	}
	change.soakSpan = s.timed(func() {
		// Whether the other node follows in time is judged by its answers.
		if _, stderr, err := n.try(n.manage(verb, l.id)...); err != nil && !strings.Contains(stderr, "on this node only") {
			s.t.Fatalf("license %s on %s: %v\n%s", verb, n.name, err, stderr)
		}
	})
	l.changes = append(l.changes, change)
}

// redisOutagesOf returns the outages that site can blame.
func (s *soak) redisOutagesOf(site *soakSite) soakSpans {
	if site.isFleet() {
		return s.redisOutages
	}
	return nil
}

func (s *soak) countFaults(site *soakSite) {
	add := func(row string, n int) { s.report.add(site, "Faults", row, int64(n)) }
	for _, n := range site.nodes {
		add("reloads", len(n.reloads))
		add("kill -9", len(n.deaths))
	}
	add("Keygen outages", len(s.keygenOutages))
	add("Redis outages", len(s.redisOutagesOf(site)))
	for _, l := range site.licenses {
		add("revocations and restorations", len(l.changes))
	}
}
