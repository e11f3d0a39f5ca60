//go:build soak && unix

package integration

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// A soakFootprint is what a process holds at rest, in the order of soakGauges.
type soakFootprint [len(soakGauges)]int64

// Each gauge may grow by slack from the first quiet point. That leaves room for
// pooled connections, and is less than one goroutine or descriptor for each
// outage of a full run. The heap may grow by cache_size, as new licenses fill it.
var soakGauges = [...]struct {
	name, series string
	unit, slack  int64
}{
	{"goroutines", "go_goroutines", 1, 8},
	{"descriptors", "process_open_fds", 1, 8},
	{"live heap, KiB", "go_memstats_heap_alloc_bytes", 1024, 4096},
}

// measureAtRest takes the least of several readings, since refreshes and reports go on.
func (s *soak) measureAtRest() {
	time.Sleep(soakRedisRecovery)
	s.upstream.CloseClientConnections()
	for _, site := range s.sites {
		for _, n := range site.nodes {
			if n.client.CloseIdleConnections(); n.crashes {
				continue
			}
			least := soakFootprint{math.MaxInt64, math.MaxInt64, math.MaxInt64}
			profile := filepath.Join(s.t.ArtifactDir(), fmt.Sprintf("%s %d.heap", n.name, len(n.footprints)))
			for range 5 {
				time.Sleep(200 * time.Millisecond)
				check(s.t, os.WriteFile(profile, []byte(n.adminPage("/debug/pprof/heap?gc=1")), 0o600)) // which also collects
				for i, gauge := range soakGauges {
					least[i] = min(least[i], int64(n.metric(gauge.series))/gauge.unit)
				}
			}
			n.footprints = append(n.footprints, least)
		}
	}
}

func (s *soak) judgeLeaks(site *soakSite) {
	for _, n := range site.nodes {
		if n.crashes {
			continue
		}
		for i, gauge := range soakGauges {
			var readings []string
			for _, f := range n.footprints {
				readings = append(readings, strconv.FormatInt(f[i], 10))
			}
			first, last := n.footprints[0][i], n.footprints[len(n.footprints)-1][i]
			line := fmt.Sprintf("%s, %s: %s", n.name, gauge.name, strings.Join(readings, " "))
			if s.report.notes = append(s.report.notes, line); last > first+gauge.slack {
				s.report.violation(site, "a leak of "+gauge.name, line)
			}
		}
	}
}

// judgeSecrecy searches the logs, the data directories and Redis for keys.
func (s *soak) judgeSecrecy(site *soakSite) {
	secrets := []string{s.keygen.Token, soakKeyMark, "LIC1-"}
	for _, l := range site.licenses {
		if l.issuer == soakBiscuit {
			secrets = append(secrets, l.key[len(l.key)/2:][:24]) // a part is quicker to look for
		}
	}
	for _, n := range site.nodes {
		n.terminate()
		n.keepsSecret(secrets...)
	}
	if site.isFleet() {
		dir := must(s.redis.Client.ConfigGet(s.t.Context(), "dir").Result())["dir"]
		(&gateway{t: s.t, dir: dir, log: new(logBuffer)}).keepsSecret(secrets...)
	}
}
