// A browser never sends the part of an address after #, so the forms carry it.
addEventListener("DOMContentLoaded", () => {
	const keep = () => {
		for (const field of document.querySelectorAll("input[name=return]")) {
			if (location.hash) field.value = field.value.split("#")[0] + location.hash;
		}
	};
	keep();
	addEventListener("hashchange", keep);
	document.getElementById("retry")?.addEventListener("click", (event) => {
		event.preventDefault();
		location.reload();
	});
});
