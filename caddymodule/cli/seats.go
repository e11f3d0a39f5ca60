package cli

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func seatsCommand() *cobra.Command {
	return cmdline.Group(&cobra.Command{
		Use:   "seats <command>",
		Short: "Lists who holds a license's seats, and frees one",
		Long:  `Seats are counted by a license block that has a seats line. To change how many a license has, use set --seats.`,
		Example: `  tollgate license seats list 6b1f0c1e
  tollgate license seats free 6b1f0c1e seat_k3q7w2m5x4ab`,
	}, seatsListCommand(), seatsFreeCommand())
}

func seatsListCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:     "list <license id>",
		Short:   "Lists a license's seats that are in use",
		Long:    `Lists the seats that are in use, oldest first, with the user and the last use of each.`,
		Example: `  tollgate license seats list 6b1f0c1e`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := licenseRef(args[0])
			if err != nil {
				return err
			}
			list, err := ask(&o.server, customers.SeatsCall, ref)
			if err != nil {
				return err
			}
			defer warn(cmd, list.Warnings)
			if err := table.Print(cmd.OutOrStdout(), o.format, seatLayout, list.Seats); err != nil {
				return err
			}
			cmdline.Note(cmd, "Seats: %s.", seatsText(&customers.SeatUse{Limit: list.Limit, Used: new(len(list.Seats))}))
			return nil
		},
	})
}

func seatsFreeCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:   "free <license id> <seat id>",
		Short: "Frees one seat for another user",
		Long: `Frees one seat, and ends its user's open streams. It bars nobody: that user can
take a seat again while one is free.`,
		Example: `  tollgate license seats free 6b1f0c1e seat_k3q7w2m5x4ab`,
		Args:    cmdline.RangeArgs(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := licenseRef(args[0])
			if err != nil {
				return err
			}
			freed, err := ask(&o.server, customers.FreeSeatCall, customers.SeatRef{Ref: ref, SeatID: args[1]})
			if err != nil {
				return err
			}
			if o.format != table.Text {
				return table.PrintOne(cmd.OutOrStdout(), o.format, freedSeatLayout, freed)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), table.Printable(fmt.Sprintf("%s of license %s is free", freed.SeatID, freed.LicenseID)))
			return err
		},
	})
}

// seatLayout ends with the user, which may have spaces.
var seatLayout = table.Layout[seats.Seat]{
	Header: []string{"seat_id", "since", "last_seen", "named", "user"},
	Cells: func(s seats.Seat) []string {
		return []string{s.ID, optionalTime(&s.Since), optionalTime(&s.LastSeen), strconv.FormatBool(s.Named), s.User}
	},
}

var freedSeatLayout = table.Layout[customers.SeatRef]{
	Header: []string{"license_id", "seat_id"},
	Cells:  func(s customers.SeatRef) []string { return []string{s.LicenseID, s.SeatID} },
}

func seatsText(s *customers.SeatUse) string {
	switch {
	case s.Unreadable:
		return "the number cannot be read"
	case s.Used == nil && s.Limit == nil:
		return "unlimited"
	case s.Used == nil:
		return strconv.Itoa(*s.Limit)
	case s.Limit == nil:
		return fmt.Sprintf("%d in use, with no limit", *s.Used)
	}
	return fmt.Sprintf("%d of %d in use", *s.Used, *s.Limit)
}
