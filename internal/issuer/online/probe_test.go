package online

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

var probeNow = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// ages says how long ago each code was found missing.
type ages map[string]time.Duration

func probeOf(held string, missing ages) *probe {
	p := &probe{held: verify.NewEntitlements(strings.Fields(held)...), wanted: new(wantedEntitlements)}
	for code, age := range missing {
		if p.missing == nil {
			p.missing = map[string]time.Time{}
		}
		p.missing[code] = probeNow.Add(-age)
	}
	return p
}

type policyNeeds struct{ *policy.Policy }

func (n policyNeeds) Question(held verify.Entitlements, missing func(string) bool) ([]string, bool) {
	return n.Policy.Question(held, missing, []policy.Route{0})
}

func needsOf(required, plans string) issuer.Needs {
	config := policy.Config{Rules: []policy.Rule{{Entitlements: strings.Fields(required)}}}
	for plan := range strings.FieldsSeq(plans) {
		config.Plans = append(config.Plans, policy.Plan{Entitlement: plan})
	}
	return policyNeeds{policy.New(config)}
}

func TestProbeNext(t *testing.T) {
	for name, c := range map[string]struct {
		held, required, plans string
		missing               ages
		unconfirmed, down     bool

		want     string // "" for no look-up
		lane     callcap.Lane
		optional bool
		suffices bool
	}{
		"all are held":                {held: "A B", required: "A B", suffices: true},
		"required codes are unknown":  {held: "A", required: "A B C", want: "B C", lane: callcap.Known},
		"required in an outage":       {required: "A", down: true, want: "A", lane: callcap.Known},
		"recently missing":            {required: "A B", missing: ages{"B": time.Second}, suffices: true},
		"missing long ago":            {required: "A B", missing: ages{"B": time.Hour}, want: "B", lane: callcap.Optional, optional: true, suffices: true},
		"a plan is unknown":           {plans: "PRO FREE", want: "PRO", lane: callcap.Known, optional: true, suffices: true},
		"a plan in an outage":         {plans: "PRO", down: true, suffices: true},
		"an unconfirmed plan":         {plans: "PRO", unconfirmed: true, down: true, want: "PRO", lane: callcap.Known},
		"a plan was missing long ago": {plans: "PRO", missing: ages{"PRO": time.Hour}, suffices: true},
	} {
		t.Run(name, func(t *testing.T) {
			p := probeOf(c.held, c.missing)
			p.unconfirmed.Store(c.unconfirmed)
			q := &issuer.Query{Now: probeNow, Needs: needsOf(c.required, c.plans)}
			j, needed := p.next(q, time.Minute, func() bool { return c.down })
			if needed != (c.want != "") || needed && (strings.Join(j.want, " ") != c.want || j.lane != c.lane || j.optional != c.optional) {
				t.Errorf("got %+v, needed %t", j, needed)
			}
			if got := p.suffices(q.Needs); got != c.suffices {
				t.Errorf("suffices: got %t", got)
			}
		})
	}
}

func TestProbeNoteUse(t *testing.T) {
	p := probeOf("FREE", nil)
	p.inherit(nil, false)
	p.noteUse(needsOf("A", "PRO FREE"))
	if !p.unconfirmed.Load() || p.wanted.Load() != nil {
		t.Error("a denied request confirmed the license, or wanted a code")
	}
	p.noteUse(needsOf("", "GOLD PRO FREE BASIC"))
	p.noteUse(needsOf("", "TEAM PRO"))
	if got := *p.wanted.Load(); p.unconfirmed.Load() || !slices.Equal(got, []string{"GOLD", "PRO", "TEAM"}) {
		t.Errorf("got wanted %v, unconfirmed %t", got, p.unconfirmed.Load())
	}
	for _, sameApproval := range []bool{true, false} {
		next := probeOf("FREE", nil)
		next.inherit(p, sameApproval)
		if next.unconfirmed.Load() || (next.wanted == p.wanted) != sameApproval {
			t.Errorf("same approval %t: got wanted %v, unconfirmed %t", sameApproval, next.wanted.Load(), next.unconfirmed.Load())
		}
	}
}

func TestProbeMissingAfter(t *testing.T) {
	previous := probeOf("A", ages{"B": time.Hour, "C": time.Hour})
	for name, c := range map[string]struct {
		previous      *probe
		held, missing string
		want          ages
	}{
		"nothing is missing":     {nil, "A", "", nil},
		"a first answer":         {nil, "A", "D", ages{"D": 0}},
		"earlier findings stay":  {previous, "A", "C D", ages{"B": time.Hour, "C": 0, "D": 0}},
		"a code is gained":       {previous, "A B", "", ages{"C": time.Hour}},
		"a loss voids the other": {previous, "", "A", ages{"A": 0}},
	} {
		a := &Answer{License: &verify.License{Entitlements: probeOf(c.held, nil).held}, Missing: strings.Fields(c.missing)}
		got, want := c.previous.missingAfter(a, probeNow), probeOf("", c.want).missing
		if !maps.Equal(got, want) || (got == nil) != (want == nil) {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}

func TestProbeComparisons(t *testing.T) {
	ours := probeOf("A", ages{"B": time.Minute})
	for name, c := range map[string]struct {
		theirs                     *probe
		extends, covers, rechecked bool
	}{
		"the same":             {theirs: probeOf("A", ages{"B": time.Minute}), covers: true},
		"holds more":           {theirs: probeOf("A B", nil), extends: true, covers: true, rechecked: true},
		"checked again":        {theirs: probeOf("A", ages{"B": 0}), extends: true, covers: true, rechecked: true},
		"never asked about A":  {theirs: probeOf("B C", nil), rechecked: true},
		"has just lost A":      {theirs: probeOf("", ages{"A": 0}), covers: true},
		"lacked A a while ago": {theirs: probeOf("", ages{"A": time.Hour})},
	} {
		got := []bool{c.theirs.extends(ours), c.theirs.covers(ours.held.List(), probeNow), c.theirs.rechecked([]string{"B"}, ours)}
		if want := []bool{c.extends, c.covers, c.rechecked}; !slices.Equal(got, want) {
			t.Errorf("%s: extends, covers, rechecked: got %v, want %v", name, got, want)
		}
	}
	if got := probeOf("C A", nil).withHeld([]string{"C", "B"}); !slices.Equal(got, []string{"A", "B", "C"}) {
		t.Errorf("withHeld: got %v", got)
	}
}
