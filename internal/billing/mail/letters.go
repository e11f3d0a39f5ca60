package mail

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A letter is the words of a mail. It never has a customer's name, address or labels, since
// a buyer chooses those and could send any words to anyone under the vendor's name.
type letter struct {
	subject string
	// paragraphs are left for the reader's program to wrap.
	paragraphs []string
}

func (l *letter) say(format string, args ...any) {
	l.paragraphs = append(l.paragraphs, fmt.Sprintf(format, args...))
}

func (l letter) signed(vendor string) letter {
	return letter{vendor + ": " + l.subject, slices.Concat([]string{"Hello,"}, l.paragraphs, []string{vendor})}
}

func (l letter) text() string { return strings.Join(l.paragraphs, "\n\n") + "\n" }

func moment(t time.Time) string { return t.UTC().Format("2 January 2006 at 15:04 UTC") }

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// label tells a customer's licenses apart.
func (lic license) label() string {
	var notes []string
	if lic.Plan != "" {
		notes = append(notes, "plan "+lic.Plan)
	}
	if lic.State != record.Active {
		notes = append(notes, string(lic.State))
	}
	if notes == nil {
		return "License " + lic.ID
	}
	return "License " + lic.ID + " (" + strings.Join(notes, ", ") + ")"
}

func purchaseLetter(bought linked) letter {
	l := letter{subject: "your account is ready"}
	l.say("Thank you for your purchase. This link opens your account, where you can make an API key, see your usage and manage your billing:")
	l.say("%s", bought.link.URL)
	l.say("It works once, until %s. Do not forward it: whoever uses it can manage your keys and billing.", moment(bought.link.ExpiresAt))
	l.say("Your account page, for later:\n%s", bought.page.URL)
	l.say("%s", bought.label())
	l.say("If you have not bought anything, someone has given your address by mistake, and you can ignore this mail.")
	return l
}

func requestLetter(all []linked) letter {
	l := letter{subject: "your sign-in link"}
	each := "It"
	if len(all) == 1 {
		l.say("Here is the link to your account that you have asked for.")
	} else {
		each = "Each link"
		l.subject += "s"
		l.say("Here are the links that you have asked for, one for each license that has this address.")
	}
	for _, one := range all {
		l.say("%s:\n%s", one.label(), one.link.URL)
	}
	if len(all) == maxLinks {
		l.say("A mail lists at most %d licenses. If one is missing, ask us for its link.", maxLinks)
	}
	l.say("%s works once, until %s. Do not forward this mail: whoever uses a link can manage your keys and billing.", each, moment(all[0].link.ExpiresAt))
	l.say("If you have not asked for this, you can ignore it. Nothing has changed.")
	return l
}

func warningLetter(e *event, lic license) (l letter) {
	switch e.Type {
	case state.QuotaWarning:
		l.subject = "you have used " + percentUsed(e) + " of your " + quotaName(e)
		l.say("You have used %s of the %s in your %s. %s", humanize.Comma(min(e.Used, e.Limit)), count(e.Limit, "unit"), quotaName(e), renewal(e))
	case state.QuotaSpent:
		l.subject = "your " + quotaName(e) + " is used up"
		l.say("Your %s of %s is used up, or has too little left for a request. %s", quotaName(e), count(e.Limit, "unit"), renewal(e))
		l.sayWhatFollows(e, lic)
	case state.OverageStarted:
		l.subject = "your usage now counts as overage"
		l.say("You have gone past your %s of %s. %s", quotaName(e), count(e.Limit, "unit"), renewal(e))
		l.say("Your requests are still served, and count as overage%s, which may be charged for.", overageBound(e.OverageLimit))
	case state.CreditsLow:
		l.subject = "your credits are running low"
		l.say("You have %s left. Add more before they run out.", count(e.Credits, "credit"))
	case state.CreditsSpent:
		l.subject = "your credits are used up"
		l.say("Your credits are used up, or too few are left for a request. Add more to go on using them.")
	case notify.Expiring:
		l.subject = "your license expires on " + e.ExpiresAt.UTC().Format("2 January 2006")
		l.say("Your license expires on %s. To go on using it, renew it before then.", moment(e.ExpiresAt.Time))
	}
	if lic.page != nil && lic.page.URL != "" {
		l.say("Your plan and usage are on your account page:\n%s", lic.page.URL)
	}
	if e.Meter != "" && e.Meter != "default" {
		l.say("%s, for %s", lic.label(), e.Meter)
	} else {
		l.say("%s", lic.label())
	}
	if e.ofShortQuota() {
		l.say("We send this notice at most once a week.")
	}
	return l
}

// sayWhatFollows says nothing if the license's limits cannot be read.
func (l *letter) sayWhatFollows(e *event, lic license) {
	switch quota := e.quotaOf(lic); {
	case quota == nil:
	case quota.Credits > 0:
		l.say("Further requests use your credits. You have %s left.", count(quota.Credits, "credit"))
	case quota.OverageLimit != 0:
		l.say("Further requests count as overage%s, which may be charged for.", overageBound(quota.OverageLimit))
	case e.ResetsAt.IsZero():
		l.say("Further requests are refused, unless you move to a larger plan.")
	default:
		l.say("Until then, further requests are refused, unless you move to a larger plan.")
	}
}

func percentUsed(e *event) string {
	return fmt.Sprintf("%d%%", int(100*float64(min(e.Used, e.Limit))/float64(max(e.Limit, 1))))
}

func quotaName(e *event) string {
	switch e.Period {
	case policy.Hour.String():
		return "hourly quota"
	case policy.Day.String():
		return "daily quota"
	case policy.Month.String(), policy.LicenseMonth.String():
		return "monthly quota"
	}
	return "quota"
}

func renewal(e *event) string {
	if e.ResetsAt.IsZero() {
		return "It does not reset."
	}
	return "It resets on " + moment(e.ResetsAt.Time) + "."
}

func overageBound(limit int64) string {
	if limit <= 0 {
		return ""
	}
	return " (up to " + count(limit, "unit") + ")"
}
