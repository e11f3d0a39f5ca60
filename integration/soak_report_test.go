//go:build soak && unix

package integration

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
)

// A soakReport is a table with a column for each site, and the broken promises.
type soakReport struct {
	rows  []*soakRow
	notes []string
	// violations has the cases of each broken promise.
	violations map[string][]string
}

type soakRow struct {
	section, name string
	values        map[*soakSite]int64
}

// row keeps the rows of a section together.
func (r *soakReport) row(section, name string) *soakRow {
	at := len(r.rows)
	for i, row := range r.rows {
		if row.section == section {
			if at = i + 1; row.name == name {
				return row
			}
		}
	}
	r.rows = slices.Insert(r.rows, at, &soakRow{section, name, map[*soakSite]int64{}})
	return r.rows[at]
}

func (r *soakReport) add(site *soakSite, section, name string, n int64) {
	r.row(section, name).values[site] += n
}

func (r *soakReport) most(site *soakSite, section, name string, n int64) {
	values := r.row(section, name).values
	values[site] = max(values[site], n)
}

func (r *soakReport) violation(site *soakSite, promise string, evidence any) {
	if r.violations == nil {
		r.violations = map[string][]string{}
	}
	promise = site.name + ": " + promise
	r.violations[promise] = append(r.violations[promise], fmt.Sprint(evidence))
}

// soakMustMeet names the rows without which a run of some minutes has proved too little.
var soakMustMeet = []string{
	"Keygen keys served in its outages", "served under limits in Redis outages", "5xx from the upstream",
	"nothing: the client hung up", "nothing: the gateway was killed", "INVALID_LICENSE", "LICENSE_REVOKED",
	"USAGE_LIMIT_EXCEEDED", "RATE_LIMITED", "CONCURRENCY_LIMITED", "VALIDATION_ERROR: Redis was down",
	"VALIDATION_ERROR: a new key, and Keygen was down", "a revocation", "least allowed",
}

// conclude prints the table, and fails the test for each broken promise.
func (s *soak) conclude() {
	r := &s.report
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	line := func(first string, cell func(*soakSite) string) {
		for _, site := range s.sites {
			first += "\t" + cell(site)
		}
		fmt.Fprintln(table, first)
	}
	line(fmt.Sprintf("Soak of %v, seed %d", *soakDuration, *soakSeed), func(site *soakSite) string { return site.name })
	section := ""
	for _, row := range r.rows {
		if row.section != section {
			section = row.section
			line(section, func(*soakSite) string { return "" })
		}
		line("  "+row.name, func(site *soakSite) string { return fmt.Sprint(row.values[site]) })
	}
	check(s.t, table.Flush())
	fmt.Printf("At each quiet point\n  %s\n", strings.Join(r.notes, "\n  "))

	for _, name := range soakMustMeet {
		if *soakDuration >= 2*soakRound && !slices.ContainsFunc(r.rows, func(row *soakRow) bool { return row.name == name }) {
			s.t.Errorf("the run never met %q", name)
		}
	}
	for _, promise := range slices.Sorted(maps.Keys(r.violations)) {
		cases := r.violations[promise]
		s.t.Errorf("%s (%d times)\n%s", promise, len(cases), strings.Join(cases[:min(len(cases), 4)], "\n"))
	}
	if s.t.Failed() {
		s.t.Logf("Keygen outages: %v\nRedis outages: %v", s.keygenOutages, s.redisOutages)
		for _, site := range s.sites {
			for _, n := range site.nodes {
				s.t.Logf("%s: down %v\nreloads %v", n.name, n.downtimes, n.reloads)
			}
		}
	}
}
