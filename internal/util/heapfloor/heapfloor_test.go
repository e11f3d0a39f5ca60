package heapfloor

import (
	"errors"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

const mib = 1 << 20

func TestWanted(t *testing.T) {
	for name, c := range map[string]struct {
		env    map[string]string
		memory uint64
		err    error
		want   bool
	}{
		"by default":        {memory: 512 * mib, want: true},
		"GOGC":              {memory: 512 * mib, env: map[string]string{"GOGC": "100"}},
		"GOMEMLIMIT":        {memory: 512 * mib, env: map[string]string{"GOMEMLIMIT": "1GiB"}},
		"a small container": {memory: 511 * mib},
		"unknown memory":    {memory: 512 * mib, err: errors.ErrUnsupported},
	} {
		getenv := func(name string) string { return c.env[name] }
		memory := func() (uint64, error) { return c.memory, c.err }
		if got := wanted(getenv, memory); got != c.want {
			t.Errorf("%s: got %t, want %t", name, got, c.want)
		}
	}
}

func TestPercent(t *testing.T) {
	for _, c := range []struct {
		live, roots uint64
		want        int
	}{
		{0, 0, 1400},
		{1 * mib, 0, 1400},
		{14 * mib, 0, 500},
		{20 * mib, 8 * mib, 300},
		{56 * mib, 0, 200},
		{8192 * mib, mib, 100},
	} {
		if got := percent(c.live, c.roots); got != c.want {
			t.Errorf("%d bytes live and %d of roots: got %d, want %d", c.live, c.roots, got, c.want)
		}
	}
}

func TestFloorFollowsTheLiveHeap(t *testing.T) {
	afterEachCollection(adjust)
	for _, c := range []struct{ live, goal uint64 }{{0, Size}, {16 * mib, 32*mib + Size}, {100 * mib, 200*mib + Size}, {0, Size}} {
		held := make([]byte, c.live)
		goal := []metrics.Sample{{Name: "/gc/heap/goal:bytes"}}
		deadline := time.Now().Add(time.Minute)
		for { // the adjustment follows a collection in the background
			runtime.GC()
			metrics.Read(goal)
			got := goal[0].Value.Uint64()
			if got > c.goal*95/100 && got < c.goal*105/100 {
				break
			}
			if time.Now().After(deadline) {
				t.Fatalf("with %d bytes live, the next collection is at %d, want about %d", c.live, got, c.goal)
			}
		}
		runtime.KeepAlive(held)
	}
}
