from fewfit_service.cli import main

main()
