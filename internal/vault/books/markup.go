package books

import (
	"math/big"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

// charge returns what a license pays for a cost, rounded up. It saturates above any budget.
func charge(cost usd.Amount, markup policy.Markup) usd.Amount {
	if markup == 0 {
		return min(cost, usd.Max+1)
	}
	return scale(cost, int64(markup), int64(usd.Dollar), int64(usd.Dollar)-1)
}

// affordable returns the highest cost whose charge is at most budget.
func affordable(budget usd.Amount, markup policy.Markup) usd.Amount {
	if markup == 0 {
		return budget
	}
	return scale(budget, int64(usd.Dollar), int64(markup), 0)
}

// scale returns (amount*times + bias) / over.
func scale(amount usd.Amount, times, over, bias int64) usd.Amount {
	n := big.NewInt(int64(amount))
	n.Mul(n, big.NewInt(times))
	n.Add(n, big.NewInt(bias))
	n.Quo(n, big.NewInt(over))
	if !n.IsInt64() {
		return usd.Max + 1
	}
	return min(usd.Amount(n.Int64()), usd.Max+1)
}
