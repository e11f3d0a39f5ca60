package online

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A probe is what is known of a license's entitlements when the issuer cannot
// list them ([Answer.Partial]), and decides which to ask about next. Each code
// is held, missing, or not asked about yet. Only the atomic fields change once
// the probe is in use.
type probe struct {
	held    verify.Entitlements
	missing map[string]time.Time // when each was found missing; nil if none was
	// wanted is shared with the refresh task, so that it outlasts an evicted state.
	// It is nil unless the answer is partial.
	wanted *wantedEntitlements
	// unconfirmed is set until a request with the license has met its rules. Until
	// then requests wait to learn its plan, which may be stricter than none. A
	// state from disk counts as confirmed.
	unconfirmed atomic.Bool
}

// wantedEntitlements are missing codes that would change what a license gets
// without being required, such as a better plan. The next refresh asks about them.
type wantedEntitlements struct{ atomic.Pointer[[]string] }

// list returns the codes. w may be nil.
func (w *wantedEntitlements) list() []string {
	if w == nil {
		return nil
	}
	if codes := w.Load(); codes != nil {
		return *codes
	}
	return nil
}

// firstQuestion returns the codes to ask about for a key with no approval.
func firstQuestion(needs issuer.Needs) []string {
	codes, _ := needs.Question(verify.Entitlements{}, noneMissing)
	return codes
}

func noneMissing(string) bool { return false }

func (p *probe) missingSince(t time.Time) func(string) bool {
	return func(code string) bool { return p.missing[code].After(t) }
}

// next returns the look-up that q needs before it is decided, if any. A code
// that was found missing more than denialTTL ago is due for another check.
func (p *probe) next(q *issuer.Query, denialTTL time.Duration, issuerDown func() bool) (j job, needed bool) {
	missing := p.missingSince(time.Time{})
	if want, required := q.Needs.Question(p.held, missing); want != nil {
		j = job{want: want, lane: callcap.Known, optional: !required && !p.unconfirmed.Load()}
		return j, !j.optional || !issuerDown() // in an outage it is left to the refresh
	}
	if p.missing == nil {
		return j, false
	}
	// Before a denial, one missing code is checked again if the cap has room.
	// Where only a plan depends on it, the old answer will do.
	want, required := q.Needs.Question(p.held, p.missingSince(q.Now.Add(-denialTTL)))
	if i := slices.IndexFunc(want, missing); i >= 0 {
		want = want[i : i+1]
	}
	return job{want: want, lane: callcap.Optional, optional: true}, required
}

// suffices reports whether a request can be decided with no answer from the issuer.
func (p *probe) suffices(needs issuer.Needs) bool {
	want, required := needs.Question(p.held, p.missingSince(time.Time{}))
	return want == nil || !required && !p.unconfirmed.Load()
}

// noteUse records that p has decided a request. Every request adds its own wanted
// codes: a denied one has none, and blocks differ in plans.
func (p *probe) noteUse(needs issuer.Needs) {
	for {
		old := p.wanted.Load()
		var wanted []string
		if old != nil {
			wanted = *old
		}
		codes, required := needs.Question(p.held, func(code string) bool { return slices.Contains(wanted, code) })
		if codes == nil || required {
			break
		}
		p.wanted.CompareAndSwap(old, new(slices.Concat(wanted, codes)))
	}
	if p.unconfirmed.Load() {
		if _, unmet := needs.Question(p.held, noneMissing); !unmet {
			p.unconfirmed.Store(false)
		}
	}
}

// missingAfter returns the codes known to be missing once a has arrived. p is
// the probe of the approval that a continues, or nil.
func (p *probe) missingAfter(a *Answer, now time.Time) map[string]time.Time {
	missing := map[string]time.Time{}
	// A license that has lost an entitlement may have been given another for it.
	if p != nil && !slices.ContainsFunc(a.Missing, p.held.Has) {
		maps.Copy(missing, p.missing)
		maps.DeleteFunc(missing, func(code string, _ time.Time) bool { return a.License.Entitlements.Has(code) })
	}
	for _, code := range a.Missing {
		missing[code] = now
	}
	if len(missing) == 0 {
		return nil
	}
	return missing
}

// inherit prepares p, which is not yet in use, to replace previous. That is nil
// if p's verdict continues no approval. A renewal has asked about the wanted
// codes, so they carry over only within the same approval.
func (p *probe) inherit(previous *probe, sameApproval bool) {
	p.unconfirmed.Store(previous == nil || previous.unconfirmed.Load())
	if previous != nil && previous.wanted != nil && sameApproval {
		p.wanted = previous.wanted
	}
}

// covers reports whether p holds each of codes, or found it missing no earlier than since.
func (p *probe) covers(codes []string, since time.Time) bool {
	return !slices.ContainsFunc(codes, func(code string) bool { return !p.held.Has(code) && p.missing[code].Before(since) })
}

// rechecked reports whether p holds each of codes, or found it missing later than previous did.
func (p *probe) rechecked(codes []string, previous *probe) bool {
	return !slices.ContainsFunc(codes, func(code string) bool {
		return !p.held.Has(code) && !p.missing[code].After(previous.missing[code])
	})
}

// extends reports whether p holds all that other does, and knows more.
func (p *probe) extends(other *probe) bool {
	otherHeld := other.held.List()
	if slices.ContainsFunc(otherHeld, func(code string) bool { return !p.held.Has(code) }) {
		return false
	}
	for code, at := range p.missing {
		if at.After(other.missing[code]) {
			return true
		}
	}
	return len(p.held.List()) > len(otherHeld)
}

// withHeld returns codes and those that p holds, sorted and without repeats.
func (p *probe) withHeld(codes []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(codes, p.held.List()))))
}
