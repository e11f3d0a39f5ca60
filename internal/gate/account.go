package gate

import (
	"cmp"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// An Account is the page on which a block's customers look after their licenses.
type Account struct {
	// Path is as the browser sends it.
	Path string
	// URL is the page's absolute address, or "" if the configuration does not tell
	// it. It is never taken from a request.
	URL string
	// Vendor is the name that the page and mail go by. It may be "".
	Vendor string
}

// pointTo adds the page's address to a denial that the customer can do something about. a may be nil.
func (a *Account) pointTo(d *denial.Denial) *denial.Denial {
	if a != nil {
		d.Message += "; your account is at " + cmp.Or(a.URL, a.Path)
	}
	return d
}

func (g *Gate) onHold(reason record.HoldReason) *denial.Denial {
	what, advice := reason.Explain()
	return g.Account.pointTo(denial.New(denial.LicenseSuspended, verify.ErrSuspended.Error()+", since "+what+"; "+advice))
}

func (g *Gate) subscriptionEnded(expired error) *denial.Denial {
	return g.Account.pointTo(denial.New(denial.LicenseExpired, expired.Error()+"; its subscription has ended, so subscribe again to go on"))
}
