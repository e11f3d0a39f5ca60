package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

// writeSiteVerdict gives the later report in full, since it repeats what the earlier one says.
func writeSiteVerdict(out *labeledText, v siteVerdict) {
	out.add("status", v.Status)
	for _, b := range v.Breaks {
		out.add("  BREAK", b.Detail)
	}
	if len(v.Reports) == 0 {
		return
	}
	r := v.Reports[len(v.Reports)-1]
	if len(v.Reports) == 2 {
		earlier := v.Reports[0]
		out.add("compared with", fmt.Sprintf("report %d of installation %s, made %s", earlier.Sequence, earlier.InstallationID, table.Time(earlier.MadeAt)))
	}
	out.add("report", fmt.Sprintf("%d, made %s", r.Sequence, table.Time(r.MadeAt)))
	out.add("installation", r.InstallationID+", installed "+table.Time(r.InstalledAt))
	out.add("public key", r.PublicKey)
	if r.StoreMadeAt != nil {
		out.add("store made", table.Time(*r.StoreMadeAt))
	} else {
		out.add("store made", "before the installation, at an unknown time")
	}
	writeClock(out, r)
	if r.RestoreCount > 0 {
		out.add("restores", fmt.Sprintf("%d, of which %d are listed", r.RestoreCount, len(r.Restores)))
	}
	for _, restore := range r.Restores {
		out.add("  restore", fmt.Sprintf("a backup of %s, at %s", table.Time(restore.BackupAt), table.Time(restore.RestoredAt)))
	}
	for _, l := range r.Licenses {
		writeLicenseDays(out, l)
	}
	if r.LicensesOmitted {
		out.add("licenses", fmt.Sprintf("SOME ARE LEFT OUT, since a report has room for %d", installation.MaxLicenses))
	}
}

var stepTexts = map[installation.StepKind]string{
	installation.Forward:          "set forward, or the machine slept",
	installation.Back:             "SET BACK",
	installation.BackWhileStopped: "SET BACK while the gateway was stopped",
	installation.BehindFleet:      "a new node was BEHIND its fleet",
	installation.Undone:           "the remembered time followed a jump that was undone",
	installation.NewLicense:       "the remembered time was taken back by a newly dated license",
}

func writeClock(out *labeledText, r *installation.Report) {
	text := "no steps"
	if r.StepCount > 0 {
		text = fmt.Sprintf("steps: %d", r.StepCount)
	}
	if omitted := r.StepCount - int64(len(r.Steps)); omitted > 0 {
		text += fmt.Sprintf(", of which %d are LEFT OUT", omitted)
	}
	if r.SecondsBack > 0 {
		text += "; set back by " + spanText(r.SecondsBack) + " in all"
	}
	if behind := r.MadeAt.Sub(r.MachineTime); behind > installation.Slack {
		text += "; BEHIND by " + spanText(int64(behind/time.Second)) + " when the report was made"
	}
	out.add("clock", text)
	for _, s := range r.Steps {
		what, known := stepTexts[s.Kind]
		if !known {
			what = string(s.Kind)
		}
		out.add("  step", fmt.Sprintf("%s to %s (%s) on node %s: %s", table.Time(s.From), table.Time(s.To), spanText(s.Seconds()), s.Node, what))
	}
}

// spanText rounds to a unit of which there are at least two.
func spanText(seconds int64) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch {
	case seconds >= 2*day:
		return fmt.Sprintf("%d days", (seconds+day/2)/day)
	case seconds >= 2*hour:
		return fmt.Sprintf("%d hours", (seconds+hour/2)/hour)
	}
	return fmt.Sprintf("%d minutes", (seconds+minute/2)/minute)
}

// writeLicenseDays gives a line for each month, and for a site license the days that are missing.
func writeLicenseDays(out *labeledText, l installation.License) {
	kind := "seats only"
	if l.Site {
		kind = "site license"
	}
	out.add("license", l.ID+", "+kind)
	if l.OmittedThrough != "" {
		out.add("  earlier", fmt.Sprintf("days up to %s are left out; peak seats %d", l.OmittedThrough, l.OmittedPeak))
	}
	for days := l.Days; len(days) > 0; {
		month, n := monthOf(days[0]), 0
		used, peak := int64(0), days[0]
		for ; n < len(days) && monthOf(days[n]) == month; n++ {
			used += days[n].Used
			if days[n].PeakSeats > peak.PeakSeats {
				peak = days[n]
			}
		}
		text := fmt.Sprintf("days %d, used %d, peak seats %d", n, used, peak.PeakSeats)
		if peak.PeakSeats > 0 {
			text += " on " + peak.Date
		}
		out.add("  "+table.Printable(month), text)
		days = days[n:]
	}
	if gaps := missingDays(l.Days); l.Site && gaps != nil {
		out.add("  no record", strings.Join(gaps, ", "))
	}
}

func monthOf(d installation.Day) string { return d.Date[:min(len(d.Date), len("2006-01"))] }

func missingDays(days []installation.Day) (gaps []string) {
	for i := 1; i < len(days); i++ {
		before, beforeErr := time.Parse(time.DateOnly, days[i-1].Date)
		after, afterErr := time.Parse(time.DateOnly, days[i].Date)
		switch first, last := before.AddDate(0, 0, 1), after.AddDate(0, 0, -1); {
		case beforeErr != nil || afterErr != nil || first.After(last):
		case first.Equal(last):
			gaps = append(gaps, first.Format(time.DateOnly))
		default:
			gaps = append(gaps, first.Format(time.DateOnly)+" to "+last.Format(time.DateOnly))
		}
	}
	return gaps
}
