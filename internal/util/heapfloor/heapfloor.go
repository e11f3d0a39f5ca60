// Package heapfloor keeps the garbage collector from running all the time in a
// process whose live heap is small. The heap may grow to [Size] before each
// collection. From half of that in live memory on, Go's default applies, so a
// large heap gets no larger. Start from [Keep].
package heapfloor

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Size is the floor, in bytes.
const Size = 64 << 20

const (
	// minMemory is the least that a container or machine must have to spare the floor.
	minMemory = 8 * Size

	defaultPercent = 100
	// maxPercent gives the floor by itself, since Go's own of 4 MiB grows with the percentage.
	maxPercent = defaultPercent * Size / (4 << 20)
)

// Keep holds the floor for the life of the process, unless the operator has set
// GOGC or GOMEMLIMIT, or memory is short. A memory limit that is set later, as
// Caddy does, still comes first. Only a main function should call it.
func Keep() {
	if wanted(os.Getenv, memlimit.ApplyFallback(memlimit.FromCgroup, memlimit.FromSystem)) {
		afterEachCollection(adjust)
	}
}

func wanted(getenv func(string) string, memory memlimit.Provider) bool {
	if getenv("GOGC") != "" || getenv("GOMEMLIMIT") != "" {
		return false
	}
	size, err := memory()
	return err == nil && size >= minMemory
}

// afterEachCollection calls f now, and again whenever the collector has run.
func afterEachCollection(f func()) {
	f()
	// A pointer is never batched with other small objects, which could keep it alive.
	runtime.AddCleanup(new(*byte), afterEachCollection, f)
}

func adjust() {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/scan/globals:bytes"}}
	metrics.Read(samples)
	live := samples[0].Value.Uint64()
	roots := samples[1].Value.Uint64() + samples[2].Value.Uint64()
	debug.SetGCPercent(percent(live, roots))
}

// percent returns the GOGC that puts the next collection at the floor. Go starts
// one when the heap has grown by that percentage of live and roots together.
func percent(live, roots uint64) int {
	room := Size - min(live, Size)
	return int(min(max(100*room/max(live+roots, 1), defaultPercent), maxPercent))
}
