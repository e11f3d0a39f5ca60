package integration

import (
	"regexp"
	"strings"
	"testing"
)

// caddysRace matches a report in which both accesses are to the byte count of reverse_proxy's
// request body. Caddy 2.11.9 reads it with no lock when an HTTP/2 upstream resets a stream, also
// with no gate loaded. Go's race detector has no suppressions of its own.
var caddysRace = regexp.MustCompile(`(?s)^\n(?:Read|Write)` + inCaddysBody + `.*?\nPrevious (?:read|write)` + inCaddysBody)

const inCaddysBody = ` at \w+ by goroutine \d+:\n +github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy\.\(\*bodyNopCloserIfNotRead\)\.`

// races returns the race detector's reports in a log, but for caddysRace.
func races(log string) []string {
	var reports []string
	for _, rest := range strings.Split(log, "WARNING: DATA RACE")[1:] {
		if report, _, _ := strings.Cut(rest, "=================="); !caddysRace.MatchString(report) {
			reports = append(reports, report)
		}
	}
	return reports
}

func TestOnlyCaddysOwnRaceIsExcused(t *testing.T) {
	t.Parallel()
	const (
		caddys = "  github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy.(*bodyNopCloserIfNotRead).Read()\n"
		ours   = "  github.com/tollgate-gateway/tollgate/internal/gate.(*Gate).Serve()\n"
	)
	report := func(now, before string) string {
		return "==================\nWARNING: DATA RACE\nRead at 0x00c0 by goroutine 9:\n" + now +
			"\nPrevious write at 0x00c0 by goroutine 8:\n" + before + "==================\n"
	}
	for log, want := range map[string]int{
		"a quiet log":                               0,
		report(caddys, caddys+ours):                 0,
		report(ours+caddys, caddys):                 1,
		report(caddys, ours+caddys):                 1,
		report(caddys, caddys) + report(ours, ours): 1,
		report(caddys, ours) + report(ours, caddys): 2,
		"WARNING: DATA RACE\nRead at":               1,
	} {
		equal(t, "races in "+log, len(races(log)), want)
	}
}
