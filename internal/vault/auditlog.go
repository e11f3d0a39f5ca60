package vault

import (
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
)

// auditLog writes the audit log, and logs only the first of a run of failures.
type auditLog struct {
	file    *audit.Log
	log     *zap.Logger
	failing atomic.Bool

	mu     sync.Mutex
	recent map[audit.Entry]bool
	since  time.Time
}

func (t *auditLog) record(e audit.Entry) {
	err := t.file.Append(e)
	if wasFailing := t.failing.Swap(err != nil); err != nil && !wasFailing {
		t.log.Error("the audit log cannot be written", zap.Error(err))
	}
}

// alert records e and logs it, but only once a minute, since a caller can cause
// it at will.
func (t *auditLog) alert(e audit.Entry) {
	const maxPerMinute = 1000
	t.mu.Lock()
	if time.Since(t.since) > time.Minute {
		t.recent, t.since = map[audit.Entry]bool{}, time.Now()
	}
	fresh := !t.recent[e] && len(t.recent) < maxPerMinute
	if fresh {
		t.recent[e] = true
	}
	t.mu.Unlock()
	if fresh {
		t.log.Warn(e.Detail, zap.String("kind", e.Kind), zap.String("sponsor", e.Sponsor), zap.String("license_id", e.License), zap.String("key", e.Key))
		t.record(e)
	}
}
