package gate

import (
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/policy"
)

// Unenforced has the licenses whose own concurrency limit a gate has warned of. The zero value is empty.
type Unenforced struct {
	mu     sync.Mutex
	warned map[string]bool
}

// maxUnenforced bounds the warnings of one gate.
const maxUnenforced = 1000

func (u *Unenforced) add(licenseID string) (isNew bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.warned[licenseID] || len(u.warned) >= maxUnenforced {
		return false
	}
	if u.warned == nil {
		u.warned = map[string]bool{}
	}
	u.warned[strings.Clone(licenseID)] = true
	return true
}

// dropConcurrency is for a gate that cannot know when a response ends.
func (d *Decision) dropConcurrency() {
	isConcurrency := func(l policy.Limit) bool { return l.Kind == policy.Concurrency }
	if !slices.ContainsFunc(d.Terms.Limits, isConcurrency) {
		return
	}
	terms := *d.Terms
	terms.Limits = slices.DeleteFunc(slices.Clone(terms.Limits), isConcurrency)
	d.Terms = &terms
	if d.gate.NoResponses.add(d.License.ID) {
		d.gate.Log.Warn("a license has a concurrency limit of its own, which is not enforced under forward_auth; give it a rate", zap.String("license_id", d.License.ID))
	}
}
