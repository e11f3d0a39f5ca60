package installation

import (
	"cmp"
	"slices"
	"time"
)

// The limits of a history, and so of a report.
const (
	MaxDays     = 400
	MaxLicenses = 200
	MaxSteps    = 100
	MaxRestores = 20
	MaxLinks    = 1000
)

// Evidence is what a report tells of the past. Whatever a limit pushes out leaves a count or a mark.
type Evidence struct {
	// Licenses has the site licenses first, and then those that were used last.
	Licenses []License `json:"licenses"`
	// LicensesOmitted is set once there were more than [MaxLicenses].
	LicensesOmitted bool `json:"licenses_omitted"`
	// Steps has the largest, but a step forward never displaces one of another kind.
	Steps []Step `json:"clock_steps"`
	// StepCount and SecondsBack include the steps that are left out. In a fleet they may be too low.
	StepCount   int64 `json:"clock_step_count"`
	SecondsBack int64 `json:"clock_seconds_back"`
	// Restores has the latest of RestoreCount.
	Restores     []Restore `json:"restores"`
	RestoreCount int64     `json:"restore_count"`
}

// A License is the days on which one license was installed, had seats or was used.
type License struct {
	ID string `json:"license_id"`
	// Site is unset for a license that only had its seats counted.
	Site bool  `json:"site_license"`
	Days []Day `json:"days"`
	// OmittedThrough is the last day that [MaxDays] has pushed out, and OmittedPeak the most seats on any such day.
	OmittedThrough string `json:"omitted_through,omitempty"`
	OmittedPeak    int    `json:"omitted_peak_seats,omitempty"`
}

// A Day is one license on one day in UTC.
type Day struct {
	Date string `json:"date"`
	// Used is the units on all meters.
	Used      int64 `json:"used"`
	PeakSeats int   `json:"peak_seats"`
}

// A StepKind says what moved, and why.
type StepKind string

// The first four are steps of the machine's clock, and the others of the remembered time.
const (
	Forward          StepKind = "forward"
	Back             StepKind = "back"
	BackWhileStopped StepKind = "back_while_stopped"
	// BehindFleet is a new node whose clock is behind the time that its fleet last noted.
	BehindFleet StepKind = "behind_fleet"
	// Undone is a jump ahead that the same process saw corrected.
	Undone StepKind = "undone"
	// NewLicense is a correction by an issuer's date.
	NewLicense StepKind = "new_license"
)

// A Step is a change of time on one node.
type Step struct {
	Kind StepKind  `json:"kind"`
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	// Node is random, and Number counts that node's steps.
	Node   string `json:"node"`
	Number int64  `json:"number"`
}

// Seconds is the step's size, in either direction.
func (s Step) Seconds() int64 { return max(s.To.Unix()-s.From.Unix(), s.From.Unix()-s.To.Unix()) }

func (s Step) secondsBack() int64 {
	if s.Kind == Back || s.Kind == BackWhileStopped || s.Kind == BehindFleet {
		return s.Seconds()
	}
	return 0
}

// A Restore is a start from a file that `license backup` has made.
type Restore struct {
	BackupAt   time.Time `json:"backup_at"`
	RestoredAt time.Time `json:"restored_at"`
}

func (e *Evidence) addStep(s Step) {
	e.merge(Evidence{Steps: []Step{s}, StepCount: e.StepCount + 1, SecondsBack: e.SecondsBack + s.secondsBack()})
}

// merge adds other to e. It writes into no slice of either, so copies of an Evidence may share those.
func (e *Evidence) merge(other Evidence) {
	e.mergeLicenses(other)
	e.mergeSteps(other)
	e.Restores = union(e.Restores, other.Restores, func(a, b Restore) int {
		return cmp.Or(a.RestoredAt.Compare(b.RestoredAt), a.BackupAt.Compare(b.BackupAt))
	}, first)
	e.RestoreCount = max(e.RestoreCount, other.RestoreCount, int64(len(e.Restores)))
	e.Restores = last(e.Restores, MaxRestores)
}

func (e *Evidence) mergeSteps(other Evidence) {
	inOrder := func(a, b Step) int {
		return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Number, b.Number), a.From.Compare(b.From), a.To.Compare(b.To), cmp.Compare(a.Kind, b.Kind))
	}
	steps := union(e.Steps, other.Steps, inOrder, first)
	var back int64
	for _, s := range steps {
		back += s.secondsBack()
	}
	e.StepCount, e.SecondsBack = max(e.StepCount, other.StepCount, int64(len(steps))), max(e.SecondsBack, other.SecondsBack, back)
	if len(steps) > MaxSteps {
		slices.SortStableFunc(steps, func(a, b Step) int {
			return cmp.Or(trueFirst(a.Kind != Forward, b.Kind != Forward), cmp.Compare(b.Seconds(), a.Seconds()))
		})
		steps = steps[:MaxSteps]
		slices.SortFunc(steps, inOrder)
	}
	e.Steps = steps
}

func (e *Evidence) mergeLicenses(other Evidence) {
	all := union(e.Licenses, other.Licenses, func(a, b License) int { return cmp.Compare(a.ID, b.ID) }, mergeLicense)
	slices.SortStableFunc(all, func(a, b License) int {
		return cmp.Or(trueFirst(a.Site, b.Site), cmp.Compare(b.lastDay(), a.lastDay()))
	})
	e.LicensesOmitted = e.LicensesOmitted || other.LicensesOmitted || len(all) > MaxLicenses
	e.Licenses = all[:min(len(all), MaxLicenses)]
}

func (l License) lastDay() string {
	if len(l.Days) == 0 {
		return ""
	}
	return l.Days[len(l.Days)-1].Date
}

func mergeLicense(a, b License) License {
	days := union(a.Days, b.Days, func(a, b Day) int { return cmp.Compare(a.Date, b.Date) }, func(a, b Day) Day {
		return Day{a.Date, max(a.Used, b.Used), max(a.PeakSeats, b.PeakSeats)}
	})
	l := License{a.ID, a.Site || b.Site, last(days, MaxDays), max(a.OmittedThrough, b.OmittedThrough), max(a.OmittedPeak, b.OmittedPeak)}
	for _, d := range days[:len(days)-len(l.Days)] {
		l.OmittedThrough, l.OmittedPeak = max(l.OmittedThrough, d.Date), max(l.OmittedPeak, d.PeakSeats)
	}
	return l
}

// union returns a new, sorted slice, in which join has made one of the elements that compare as equal.
func union[T any](a, b []T, compare func(T, T) int, join func(T, T) T) []T {
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, compare)
	joined := make([]T, 0, len(all))
	for _, next := range all {
		if end := len(joined) - 1; end >= 0 && compare(joined[end], next) == 0 {
			joined[end] = join(joined[end], next)
		} else {
			joined = append(joined, next)
		}
	}
	return joined
}

func first[T any](a, _ T) T { return a }

func last[T any](all []T, n int) []T { return all[max(0, len(all)-n):] }

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
