package installation

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Clock reads a machine's two clocks at one moment.
type Clock func() Reading

// A Reading has the time of day, which anyone may set, and the time since some
// fixed moment in this process, which nobody can.
type Reading struct {
	Wall    time.Time
	Elapsed time.Duration
}

func machineClock() Clock {
	start := time.Now()
	return func() Reading {
		now := time.Now()
		return Reading{now.Round(0), now.Sub(start)}
	}
}

// origin returns what the wall clock said when Elapsed was 0, if it has run true
// since. It changes only when the clock is set.
func (r Reading) origin() int64 { return r.Wall.UnixMicro() - r.Elapsed.Microseconds() }

// Slack is how far a clock may be set without counting as a step.
const Slack = 5 * time.Minute

const (
	slack = int64(Slack / time.Microsecond)
	// A jump ahead is forgiven if it is undone within undoWithin, and is among the latest maxJumps.
	undoWithin = 24 * time.Hour
	maxJumps   = 8
)

// A timekeeper has the remembered time. Its times are Unix microseconds, and one
// that runs is kept as its origin: see [Reading.origin].
type timekeeper struct {
	origin atomic.Int64
	// signed is the latest date that an issuer has given.
	signed atomic.Int64
	// corrected is the date of the license that last took the time back. Those that are
	// dated earlier keep to uncorrected, the origin from before, so that none is revived.
	corrected, uncorrected atomic.Int64

	mu sync.Mutex
	// expected is the wall clock's origin as of its last step. Small changes leave it
	// alone and so add up, which shows a clock that is frozen or slowed.
	expected int64
	jumps    []jump
	steps    []Step
}

// A jump is how things stood before the wall clock went ahead.
type jump struct {
	at               time.Duration
	expected, origin int64
}

// start goes on from what an earlier process has saved, or from nothing.
func (k *timekeeper) start(r Reading, saved *nodeState) {
	k.expected = r.origin()
	k.origin.Store(r.origin())
	if saved == nil {
		return
	}
	k.signed.Store(saved.Signed)
	k.corrected.Store(saved.Corrected)
	k.uncorrected.Store(saved.Uncorrected - r.Elapsed.Microseconds())
	k.origin.Store(max(r.origin(), saved.Time-r.Elapsed.Microseconds()))
	if wall := r.Wall.UnixMicro(); saved.Wall-wall > slack {
		k.record(BackWhileStopped, saved.Wall, wall)
	} else {
		k.expected = max(k.expected, saved.Wall-r.Elapsed.Microseconds())
	}
}

func (k *timekeeper) remembered(r Reading) int64 { return k.origin.Load() + r.Elapsed.Microseconds() }

func (k *timekeeper) now(r Reading) int64 { return max(k.remembered(r), r.Wall.UnixMicro()) }

func (k *timekeeper) record(kind StepKind, from, to int64) {
	k.steps = append(k.steps, Step{Kind: kind, From: toSecond(time.UnixMicro(from)), To: toSecond(time.UnixMicro(to))})
}

// observe is called with the lock held, and with a reading that was taken under it.
func (k *timekeeper) observe(r Reading) {
	wall, elapsed := r.origin(), r.Elapsed.Microseconds()
	switch {
	case wall-k.expected > slack:
		k.record(Forward, k.expected+elapsed, wall+elapsed)
		k.jumps = append(k.jumps[max(0, len(k.jumps)+1-maxJumps):], jump{r.Elapsed, k.expected, k.origin.Load()})
		k.expected = wall
	case k.expected-wall > slack:
		k.record(Back, k.expected+elapsed, wall+elapsed)
		k.expected = wall
		k.forgiveJump(r)
	}
	k.origin.Store(max(k.origin.Load(), wall))
}

// forgiveJump forgets a jump ahead if the clock is now where it would have been without it.
func (k *timekeeper) forgiveJump(r Reading) {
	i := slices.IndexFunc(k.jumps, func(j jump) bool {
		return r.Elapsed-j.at <= undoWithin && max(j.expected-r.origin(), r.origin()-j.expected) <= slack
	})
	if i >= 0 {
		k.takeBack(Undone, r, max(k.jumps[i].origin+r.Elapsed.Microseconds(), k.signed.Load()))
		k.jumps = k.jumps[:i]
	}
}

// takeBack lowers the remembered time to the later of floor and the wall clock.
func (k *timekeeper) takeBack(kind StepKind, r Reading, floor int64) {
	if from, to := k.remembered(r), max(floor, r.Wall.UnixMicro()); from-to > slack {
		k.record(kind, from, to)
		k.origin.Store(to - r.Elapsed.Microseconds())
	}
}

// isNews reports whether a signed date can correct the time. One that has yet to come is left
// until it has, or an issuer's wrong clock would keep every later key from counting.
func (k *timekeeper) isNews(signed int64, r Reading) bool {
	return signed > k.signed.Load() && signed <= k.now(r)+slack
}

// timeFor returns the remembered time as it stands for a license with a signed date, or with 0 for none.
func (k *timekeeper) timeFor(signed int64, r Reading) int64 {
	remembered := k.remembered(r)
	switch {
	case signed == 0:
	case k.isNews(signed, r) && remembered-max(signed, r.Wall.UnixMicro()) > slack:
		return signed
	case signed < k.corrected.Load():
		return max(remembered, k.uncorrected.Load()+r.Elapsed.Microseconds())
	}
	return remembered
}

// vouch makes lasting what [timekeeper.timeFor] gives for a signed date.
func (k *timekeeper) vouch(signed int64, clock Clock) {
	if !k.isNews(signed, clock()) {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if r := clock(); signed > k.signed.Load() {
		k.observe(r)
		before := k.origin.Load()
		k.takeBack(NewLicense, r, signed)
		if k.origin.Load() != before {
			if k.corrected.Load() != 0 {
				before = max(before, k.uncorrected.Load())
			}
			k.uncorrected.Store(before)
			k.corrected.Store(signed)
		}
		k.signed.Store(signed)
	}
}

// check looks at the clock. It returns the reading and the steps since the last call, and puts its times in state.
func (k *timekeeper) check(clock Clock, state *nodeState) (r Reading, steps []Step) {
	k.mu.Lock()
	defer k.mu.Unlock()
	r = clock()
	k.observe(r)
	state.Time, state.Wall, state.Signed = k.remembered(r), k.expected+r.Elapsed.Microseconds(), k.signed.Load()
	if state.Corrected = k.corrected.Load(); state.Corrected != 0 {
		state.Uncorrected = k.uncorrected.Load() + r.Elapsed.Microseconds()
	}
	steps, k.steps = k.steps, nil
	return r, steps
}
