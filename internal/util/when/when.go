// Package when reads a moment as people write it: a date, a time or a span. It
// refuses what could be read two ways. Start from [Expiry].
package when

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	errForm  = errors.New("give a date (2030-12-31), a time (2030-12-31T18:00:00Z), a span (30d) or never")
	errRange = errors.New("it must fall in the years 1970 to 9999")
)

// Expiry returns the moment that text names, in UTC and whole seconds, or the
// zero time for "never". A date stands for its last second, a time with no zone
// is in UTC, and a span counts from now. Errors do not quote text.
func Expiry(text string, now time.Time) (time.Time, error) {
	text = strings.Join(strings.Fields(strings.ToUpper(text)), " ")
	if text == "NEVER" {
		return time.Time{}, nil
	}
	var t time.Time
	var err error
	if span := strings.TrimPrefix(text, "+"); spanForm.MatchString(span) {
		t, err = addSpan(now.UTC(), span)
	} else {
		t, err = parseTime(text)
	}
	if err != nil {
		return time.Time{}, err
	}
	t = t.UTC().Truncate(time.Second)
	if t.Year() < 1970 || t.Year() > 9999 {
		return time.Time{}, errRange
	}
	return t, nil
}

var (
	dateAndClock = regexp.MustCompile(`^(.+?)(?:T|,? )(\d{1,2}:\d\d.*)$`)
	yearLast     = regexp.MustCompile(`^(\d{1,2})[/-](\d{1,2})[/-](\d{4})$`)
	shortYear    = regexp.MustCompile(`^\d{1,2}[/.-](\d{1,2}|[A-Z]{3})[/.-]\d\d$`)
	ordinal      = regexp.MustCompile(`(\d)(?:ST|ND|RD|TH)\b`)

	dateLayouts = []string{
		"2006-1-2", "2006/1/2", "2006.1.2", "2.1.2006",
		"2 Jan 2006", "2 January 2006", "2-Jan-2006", "Jan 2, 2006", "January 2, 2006", "Jan 2 2006", "January 2 2006",
		"2. 1. 2006", "2006. 1. 2.", "2006.1.2.", "2006年1月2日", "2/Jan/2006", "2. January 2006",
		"Monday, January 2, 2006", "Monday, 2 January 2006", "Mon, 2 Jan 2006",
	}
	clockLayouts = []string{"15:04:05", "15:04", "3:04:05PM", "3:04PM"}
	zoneLayouts  = []string{"", "Z07:00", "Z0700", "Z07"}
)

func parseTime(text string) (time.Time, error) {
	dateText, clockText := text, "23:59:59"
	if m := dateAndClock.FindStringSubmatch(text); m != nil {
		dateText, clockText = m[1], m[2]
	}
	day, err := parseDate(dateText)
	if err != nil {
		return day, err
	}
	// Of the zones' names only these two mean the same thing everywhere.
	clockText = strings.NewReplacer(" ", "", "UTC", "Z", "GMT", "Z").Replace(clockText)
	for _, clock := range clockLayouts {
		for _, zone := range zoneLayouts {
			if t, err := time.Parse(time.DateOnly+" "+clock+zone, day.Format(time.DateOnly)+" "+clockText); err == nil {
				return t, nil
			}
		}
	}
	return time.Time{}, errors.New("write the time of day as 18:00:00, with Z or an offset such as +02:00 for its zone")
}

func parseDate(text string) (time.Time, error) {
	if shortYear.MatchString(text) {
		return time.Time{}, errors.New("a year of two digits could be the day; write the year in full, as in 2030-12-31, or a span (30d)")
	}
	text = ordinal.ReplaceAllString(text, "$1")
	if m := yearLast.FindStringSubmatch(text); m != nil {
		dayFirst, dayErr := time.Parse("2006-1-2", m[3]+"-"+m[2]+"-"+m[1])
		monthFirst, monthErr := time.Parse("2006-1-2", m[3]+"-"+m[1]+"-"+m[2])
		switch {
		case dayErr == nil && monthErr == nil && !dayFirst.Equal(monthFirst):
			return time.Time{}, fmt.Errorf("the day and month could be either way round; write %s or %s",
				dayFirst.Format(time.DateOnly), monthFirst.Format(time.DateOnly))
		case dayErr == nil:
			return dayFirst, nil
		case monthErr == nil:
			return monthFirst, nil
		}
	}
	for _, layout := range dateLayouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("not a date on the calendar; %w", errForm)
}

var (
	spanForm = regexp.MustCompile(`^(\d+ ?[A-Z]+ ?)+$`)
	spanPart = regexp.MustCompile(`(\d+) ?([A-Z]+)`)
)

func addSpan(now time.Time, span string) (time.Time, error) {
	const day = 24 * 60 * 60
	var months, seconds int64
	sawHours := false
	for _, part := range spanPart.FindAllStringSubmatch(span, -1) {
		n, err := strconv.ParseInt(part[1], 10, 32)
		if err != nil {
			return time.Time{}, errRange
		}
		switch part[2] {
		case "Y", "YR", "YEAR", "YEARS":
			months += 12 * n
		case "MO", "MONTH", "MONTHS":
			months += n
		case "W", "WEEK", "WEEKS":
			seconds += 7 * day * n
		case "D", "DAY", "DAYS":
			seconds += day * n
		case "H", "HR", "HOUR", "HOURS":
			seconds += 60 * 60 * n
			sawHours = true
		case "M":
			if !sawHours {
				return time.Time{}, fmt.Errorf("m could be minutes or months; write %dmin or %dmo", n, n)
			}
			seconds += 60 * n
		case "MIN", "MINUTE", "MINUTES":
			seconds += 60 * n
		case "S", "SEC", "SECOND", "SECONDS":
			seconds += n
		default:
			return time.Time{}, errors.New("the units of a span are s, min, h, d, w, mo and y")
		}
	}
	if months > 12*9999 {
		return time.Time{}, errRange
	}
	return time.Unix(addMonths(now, int(months)).Unix()+seconds, 0), nil
}

// addMonths stops at the end of a shorter month, where [time.Time.AddDate]
// runs on into the next.
func addMonths(t time.Time, months int) time.Time {
	later := t.AddDate(0, months, 0)
	if later.Day() != t.Day() {
		return later.AddDate(0, 0, -later.Day())
	}
	return later
}
