package meter

import (
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// crowd returns a meter at rest in which license i has used i of a daily quota
// of n, and expires i+1 hours from now.
func crowd(n int, now *time.Time) *Meter {
	m := New(Config{})
	m.stop()
	m.running.Wait()
	m.config.Now = func() time.Time { return *now }
	for i := range n {
		seat(m, i, int64(i), int64(n), now.Add(time.Duration(i+1)*time.Hour))
	}
	return m
}

func seat(m *Meter, id int, used, most int64, expires time.Time) {
	key := ledger.Key{License: strconv.Itoa(id), Meter: "default"}
	a := m.account(&Request{Key: key})
	defer a.shard.Unlock()
	now := m.config.Now()
	a.advance(ledger.HourOf(now))
	a.syncedAt, a.lastRequest, a.expires = 1, now.UnixMicro(), expires.Unix()
	a.limits, a.current().Used = quota(most, policy.Day), used
}

func TestLeaders(t *testing.T) {
	now := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	m := crowd(1000, &now)
	var l TopLicenses
	want := func(when, wantFullest, wantSoonest string) {
		t.Helper()
		l.Update(m)
		fullest, soonest := l.Top(1000)
		first := func(list []Snapshot) string {
			if len(list) == 0 {
				return ""
			}
			return list[0].License
		}
		if first(fullest) != wantFullest || first(soonest) != wantSoonest || len(fullest) > topKept || len(soonest) > topKept {
			t.Errorf("%s: got %q of %d and %q of %d", when, first(fullest), len(fullest), first(soonest), len(soonest))
		}
	}
	want("at first", "999", "0")
	for i := range m.shards {
		m.shards[i].accounts = nil
	}
	want("when all are idle", "999", "0")
	seat(m, 999, 999, 5000, time.Time{})
	seat(m, 0, 0, 1000, time.Time{})
	want("after an upgrade and a renewal", "998", "1")
	now = now.Add(24 * time.Hour)
	want("when the quota has reset", "", "1")
	now = now.Add(30 * 24 * time.Hour)
	want("long after the expiries", "", "")
}

func BenchmarkLeaders(b *testing.B) {
	now := time.Now()
	m := crowd(100_000, &now)
	var l TopLicenses
	for b.Loop() {
		l.Update(m)
	}
}
