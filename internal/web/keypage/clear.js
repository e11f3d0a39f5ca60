// Over plain HTTP a browser ignores Clear-Site-Data, so this does its work.
(async () => {
	try {
		localStorage.clear();
		sessionStorage.clear();
		for (const { name } of (await indexedDB.databases?.()) ?? []) indexedDB.deleteDatabase(name);
	} finally {
		location.replace(document.getElementById("next").href);
	}
})();
