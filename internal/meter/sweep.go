package meter

import (
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

const (
	// idleTTL is how long an unused lease is kept, unless it stands.
	idleTTL = 2 * time.Minute
	// crowdedTTL is the least time that an account stays, in a shard that is over capacity.
	crowdedTTL = 2 * time.Second
	// sweepRounds is the number of flushes over which all shards are looked at.
	sweepRounds = 8
	// Where leases stand, few accounts leave, so a shard that has room is scanned only in one
	// of this many looks.
	standingLooks = 16
	// sampleSize finds the oldest eighth of a shard to within about a hundredth.
	sampleSize = 1000
)

func (m *Meter) sweep(round int) {
	for i := round % sweepRounds; i < len(m.shards); i += sweepRounds {
		m.sweepShard(&m.shards[i], m.config.Run == nil || (round/sweepRounds+i/sweepRounds)%standingLooks == 0)
	}
}

// sweepShard releases idle leases, and evicts idle accounts once all of their usage is stored.
func (m *Meter) sweepShard(s *shard, evenWithRoom bool) {
	now := m.config.Now().UnixMicro()
	s.Lock()
	defer s.Unlock()
	if s.cells != nil {
		s.cells.Compact()
	}
	// An account with credits stays in a fleet too, so that a store which loses its data gets them back.
	ttl, creditsTTL := idleTTL, time.Duration(ledger.StandsFor)*time.Hour
	if m.config.Run != nil && m.Kept() {
		ttl = creditsTTL
	}
	if size, capacity := s.bytes(), m.shardCapacity.Load(); size > capacity {
		// Those that were used longest ago go, until an eighth is free.
		ages := s.sampleAges(now)
		if kept := int(float64(len(ages)) * float64(capacity-capacity/8) / float64(size)); kept < len(ages) {
			creditsTTL = min(creditsTTL, max(ages[kept], crowdedTTL))
			ttl = min(ttl, creditsTTL)
		}
	} else if !evenWithRoom {
		return
	}
	keys, _ := m.appendKeys(nil, s, func(_ ledger.Key, s summary) bool { // the table reports its own damage
		idle := s.idleFor(now)
		return idle >= creditsTTL || idle >= ttl && !s.has(hasGrants) || s.holdsOnlyForNow() && idle >= idleTTL
	})
	for _, key := range keys {
		switch a, _ := s.find(key); {
		case a == nil:
		case m.summaryOf(a).holdsOnlyForNow():
			a.releaseSpare()
		case !a.isIdle():
		case a.rowDirty:
			a.flushDue = true
			a.leaving = true
		default:
			s.evict(a)
		}
	}
}

// sampleAges returns how long each of some accounts has been idle, shortest first. The caller holds the shard.
func (s *shard) sampleAges(now int64) (ages []time.Duration) {
	if s.cells != nil && s.cells.Len() > s.count/2 {
		_ = s.cells.Each(func(_, value []byte) bool { // the table reports its own damage
			ages = append(ages, readSummary(value).idleFor(now))
			return len(ages) < sampleSize
		})
	} else {
		for _, a := range s.live {
			if ages = append(ages, summary{lastRequest: a.lastRequest}.idleFor(now)); len(ages) == sampleSize {
				break
			}
		}
	}
	slices.Sort(ages)
	return ages
}

func (s summary) idleFor(now int64) time.Duration {
	return time.Duration(max(now-s.lastRequest, s.lastRequest-now)) * time.Microsecond
}
