package ledger

import "time"

// A Balance says what has become of some credits. Granted is the sum of the others.
type Balance struct{ Granted, Spent, Expired, Withdrawn, Left int64 }

func (b *Balance) add(other Balance) {
	b.Granted += other.Granted
	b.Spent += other.Spent
	b.Expired += other.Expired
	b.Withdrawn += other.Withdrawn
	b.Left += other.Left
}

func (g *Grant) balance(asOf int64) Balance {
	b := Balance{Granted: g.Units, Spent: g.Spent}
	switch rest := g.Units - g.Spent; {
	case g.end() > asOf:
		b.Left = rest
	case g.end() == g.Withdrawn:
		b.Withdrawn = rest
	default:
		b.Expired = rest
	}
	return b
}

// Balance returns that of all grants.
func (c *Credits) Balance() Balance {
	sum := c.Earlier
	for i := range c.Grants {
		sum.add(c.Grants[i].balance(c.AsOf))
	}
	return sum
}

// A Statement is the credits of one row. Its Balance is the sum of Earlier and those of Grants.
type Statement struct {
	Balance
	// Grants are oldest first.
	Grants []GrantStatement
	// Earlier is for the grants that are no longer listed.
	Earlier Balance
	// Peak is what was left just after the latest grant.
	Peak int64
}

// A GrantStatement is one grant's line.
type GrantStatement struct {
	Ref string
	Balance
	// ExpiresAt and WithdrawnAt are zero for never.
	AddedAt, ExpiresAt, WithdrawnAt time.Time
}

// Statement returns the row's credits. It is zero for a row that has never had any.
func (r *Row) Statement() (s Statement) {
	if r.Pricing == nil {
		return s
	}
	c := &r.Pricing.Credits
	s = Statement{Balance: c.Balance(), Earlier: c.Earlier, Peak: c.Peak}
	for i := range c.Grants {
		g := &c.Grants[i]
		s.Grants = append(s.Grants, GrantStatement{g.Ref, g.balance(c.AsOf), timeOf(g.Added), timeOf(g.Expires), timeOf(g.Withdrawn)})
	}
	return s
}

// NextExpiry returns the soonest time at which credits that are left expire, and how many. Both are zero if none do.
func (s *Statement) NextExpiry() (at time.Time, units int64) {
	for _, g := range s.Grants {
		switch {
		case g.Left == 0 || g.ExpiresAt.IsZero():
		case units == 0 || g.ExpiresAt.Before(at):
			at, units = g.ExpiresAt, g.Left
		case g.ExpiresAt.Equal(at):
			units += g.Left
		}
	}
	return at, units
}

func timeOf(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros).UTC()
}
